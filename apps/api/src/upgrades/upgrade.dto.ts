import { ApiProperty } from '@nestjs/swagger';

export class ReadsDto {
  @ApiProperty({ type: [Number] }) formats!: number[];
  @ApiProperty({ type: [String] }) features!: string[];
}

export class RepositoryFormatDto {
  @ApiProperty() format!: number;

  @ApiProperty({ type: [String], description: 'A reader must have each of these.' })
  features!: readonly string[];

  @ApiProperty({ description: 'Whether an upgrade would change it.' })
  upgradable!: boolean;
}

export class UpgradeResultDto {
  @ApiProperty() previousFormat!: number;
  @ApiProperty() format!: number;
  @ApiProperty({ type: [String] }) features!: string[];

  @ApiProperty({ description: 'False when the repository had all that already.' })
  changed!: boolean;

  @ApiProperty({
    type: [String],
    description: 'Signs of an older pgmuster that still stores WAL in the repository.',
  })
  warnings!: string[];
}
