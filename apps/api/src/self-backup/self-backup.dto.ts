import { ApiProperty } from '@nestjs/swagger';

export const SELF_BACKUP_STATES = ['ok', 'off', 'failing', 'stale'] as const;

class SelfBackupProblemDto {
  @ApiProperty() message!: string;
  @ApiProperty() hint!: string;
}

export class SelfBackupDto {
  @ApiProperty({
    enum: SELF_BACKUP_STATES,
    description: 'It is `ok` only if the backup was found to be current in the last two minutes.',
  })
  state!: (typeof SELF_BACKUP_STATES)[number];

  @ApiProperty({ type: String, nullable: true, description: 'Null for a token with a selector.' })
  location!: string | null;

  @ApiProperty({
    type: String,
    format: 'date-time',
    nullable: true,
    description: 'The time of the newest copy that this server has written there.',
  })
  savedAt!: string | null;

  @ApiProperty({ type: String, format: 'date-time', nullable: true })
  recoveredAt!: string | null;

  @ApiProperty({ type: SelfBackupProblemDto, nullable: true, description: 'Null when it is `ok`.' })
  problem!: SelfBackupProblemDto | null;
}
