import { ApiProperty } from '@nestjs/swagger';

import { SERVER_STATES, type ServerState } from '#catalog/health/evidence';
import { WAYS_ON, type DirectoryStatus, type WayOn } from '#workflows/directory-status';

export class MadeByDto {
  @ApiProperty({ type: String, nullable: true, description: 'Null for the command line.' })
  workflowId!: string | null;

  @ApiProperty() hasOpened!: boolean;
  @ApiProperty() hasLandedWrong!: boolean;
}

export class KeptDto {
  @ApiProperty({ format: 'date-time', description: 'When it was replaced.' }) since!: string;
  @ApiProperty() bytes!: number;
}

export class DirectoryDto implements DirectoryStatus {
  @ApiProperty() pgdata!: string;
  @ApiProperty() isCopy!: boolean;
  @ApiProperty({ enum: SERVER_STATES }) state!: ServerState;
  @ApiProperty({ description: 'It follows a primary when it runs.' }) isStandby!: boolean;
  @ApiProperty({ type: Number, nullable: true }) port!: number | null;

  @ApiProperty({ type: String, nullable: true, description: 'A socket directory or an address.' })
  listensOn!: string | null;

  @ApiProperty({ type: MadeByDto, nullable: true, description: 'The restore that has made it.' })
  restore!: MadeByDto | null;

  @ApiProperty({ type: KeptDto, nullable: true, description: 'What an undo would put back.' })
  kept!: KeptDto | null;

  @ApiProperty({ enum: WAYS_ON, isArray: true, description: 'What can be done with it now.' })
  waysOn!: WayOn[];
}
