import { ApiProperty } from '@nestjs/swagger';

import type { MirrorLag } from '#catalog/mirror-status';

export class MirrorDto implements MirrorLag {
  @ApiProperty() name!: string;

  @ApiProperty({ description: 'The agent that has last reached it.' })
  agent!: string;

  @ApiProperty({
    type: String,
    format: 'date-time',
    nullable: true,
    description: "When it last had all the repository's WAL.",
  })
  caughtUpAt!: string | null;

  @ApiProperty({ description: 'The time since then, or since its agent began to watch it.' })
  walLagSeconds!: number;

  @ApiProperty({ type: String, nullable: true, description: 'The newest backup that it has.' })
  lastBackupId!: string | null;

  @ApiProperty({ description: 'How long the oldest backup that it lacks has waited.' })
  backupLagSeconds!: number;

  @ApiProperty({ type: String, nullable: true, description: 'Why its WAL does not follow.' })
  problem!: string | null;
}
