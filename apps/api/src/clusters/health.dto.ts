import { ApiProperty } from '@nestjs/swagger';

export const HEALTH_CODES = [
  'AGENT_SILENT',
  'REPOSITORY_UNREADABLE',
  'TWO_PRIMARIES',
  'NO_BACKUP',
  'RPO_MISSED',
  'ARCHIVER_FAILING',
  'WAL_GAP',
  'CORRUPTION',
  'DRILL_FAILED',
  'BACKUP_FAILED',
] as const;
export type HealthCode = (typeof HEALTH_CODES)[number];

/** The worst first. */
export const HEALTH_STATUSES = ['critical', 'warning', 'ok'] as const;
export type HealthStatus = (typeof HEALTH_STATUSES)[number];

export class HealthReasonDto {
  @ApiProperty({ enum: HEALTH_CODES })
  code!: HealthCode;

  @ApiProperty({ enum: ['critical', 'warning'] })
  severity!: Exclude<HealthStatus, 'ok'>;

  @ApiProperty()
  message!: string;

  @ApiProperty()
  hint!: string;
}

export class HealthDto {
  @ApiProperty({ enum: HEALTH_STATUSES })
  status!: HealthStatus;

  @ApiProperty({ type: [HealthReasonDto], description: 'The worst first.' })
  reasons!: HealthReasonDto[];
}
