import { ApiProperty } from '@nestjs/swagger';
import { IsString, MaxLength } from 'class-validator';

import { BACKUP_MODES, type BackupMode } from '#catalog/backup-record';
import { zoneNamed } from '#common/time-zones';

import { Choice, LABELS_SCHEMA, Name, Satisfies, Text } from '../http/fields.js';
import { SINCE, UNTIL } from '../http/period.js';
import { RPO_STATES, type RpoState } from './tables.js';

export const REPORT_FORMATS = ['json', 'csv', 'html'] as const;
export type ReportFormat = (typeof REPORT_FORMATS)[number];

/** `unknown`: it had been deleted before the API first saw it. */
export const BACKUP_OUTCOMES = [
  'validated',
  'not validated',
  'running',
  'failed',
  'corrupt',
  'unknown',
] as const;
export type BackupOutcome = (typeof BACKUP_OUTCOMES)[number];

const TIME = { format: 'date-time' };
const TEXT_OR_NULL = { type: String, nullable: true };
const NUMBER_OR_NULL = { type: Number, nullable: true };

export class ReportQuery {
  @ApiProperty({ description: SINCE })
  @MaxLength(200)
  @IsString({ message: 'since must say when the period begins' })
  since!: string;

  @Text(`${UNTIL} The default, and the latest, is now.`)
  until?: string;

  @Name('Only this cluster, which may have left the fleet.')
  cluster?: string;

  @Text('Only the clusters whose last labels include these, such as `env=prod,tier=gold`.')
  selector?: string;

  @Choice(REPORT_FORMATS, 'The default is json.')
  format?: ReportFormat;

  @Text('The zone of the times in HTML, such as `Europe/Paris`. The default is UTC.')
  @Satisfies(
    (name) => name === 'UTC' || (typeof name === 'string' && zoneNamed(name) !== undefined),
    'a time zone, such as Europe/Paris',
  )
  timezone?: string;
}

export class ReportedBackupDto {
  @ApiProperty({ ...TEXT_OR_NULL, description: 'Null if it failed before it had a record.' })
  id!: string | null;

  @ApiProperty({ enum: BACKUP_MODES }) mode!: BackupMode;
  @ApiProperty({ enum: BACKUP_OUTCOMES }) outcome!: BackupOutcome;
  @ApiProperty(TIME) startedAt!: string;
  @ApiProperty({ ...TEXT_OR_NULL, ...TIME }) endedAt!: string | null;
  @ApiProperty(NUMBER_OR_NULL) storedBytes!: number | null;
  @ApiProperty({ description: 'It has been deleted since.' }) deleted!: boolean;
  @ApiProperty(TEXT_OR_NULL) problem!: string | null;
}

export class ReportedRunDto {
  @ApiProperty({ format: 'uuid' }) workflowId!: string;
  @ApiProperty({ description: 'Each retry is listed on its own.' }) run!: number;
  @ApiProperty() title!: string;
  @ApiProperty({ enum: ['succeeded', 'failed', 'cancelled'] })
  state!: 'succeeded' | 'failed' | 'cancelled';
  @ApiProperty() startedBy!: string;
  @ApiProperty(TEXT_OR_NULL) agent!: string | null;
  @ApiProperty(TIME) startedAt!: string;
  @ApiProperty(TIME) finishedAt!: string;
  @ApiProperty({ ...TEXT_OR_NULL, description: 'The point that it restored to.' })
  target!: string | null;
  @ApiProperty({ ...NUMBER_OR_NULL, description: 'Of a drill: until its server took writes.' })
  recoverySeconds!: number | null;
  @ApiProperty(TEXT_OR_NULL) problem!: string | null;
}

export class SpanDto {
  @ApiProperty({ enum: RPO_STATES }) state!: RpoState;
  @ApiProperty(TIME) since!: string;
  @ApiProperty(TIME) until!: string;
  @ApiProperty({ ...TEXT_OR_NULL, description: 'The target at the time.', example: '15m' })
  target!: string | null;
  @ApiProperty({
    ...NUMBER_OR_NULL,
    description: 'Of a miss: the greatest age of the newest recoverable point in the whole of it.',
  })
  worstSeconds!: number | null;
  @ApiProperty({ ...TEXT_OR_NULL, description: 'Why it is missed or unknown, in words.' })
  reason!: string | null;
}

export class RpoReportDto {
  @ApiProperty({ enum: RPO_STATES, description: '`met` only if that was seen all the time.' })
  state!: RpoState;
  @ApiProperty({ example: 'missed for 12m, met for 30d 23h' }) summary!: string;
  @ApiProperty() metSeconds!: number;
  @ApiProperty() missedSeconds!: number;
  @ApiProperty() unknownSeconds!: number;
  @ApiProperty() noTargetSeconds!: number;
  @ApiProperty({ type: [SpanDto], description: 'They cover the period, oldest first.' })
  spans!: SpanDto[];
}

export class TallyDto {
  @ApiProperty({ description: 'FULL and INCR backups that were validated.' })
  validatedBackups!: number;
  @ApiProperty({ description: 'Backups of any mode that failed or are corrupt.' })
  failedBackups!: number;
  @ApiProperty({ description: 'The other ARCH backups, which are not listed.' })
  archiveBackups!: number;
  @ApiProperty() passedDrills!: number;
  @ApiProperty() failedDrills!: number;
  @ApiProperty({ ...NUMBER_OR_NULL, description: 'Of the drills that passed.' })
  longestRecoverySeconds!: number | null;
  @ApiProperty({ description: 'Restores, undos, rescues and reverts that succeeded.' })
  restores!: number;
  @ApiProperty() failedRestores!: number;
}

export class ClusterReportDto {
  @ApiProperty() name!: string;
  @ApiProperty({ ...LABELS_SCHEMA, description: 'Its last.' }) labels!: Record<string, string>;
  @ApiProperty({
    ...TEXT_OR_NULL,
    ...TIME,
    description: 'When it was last in the fleet, if it has left.',
  })
  leftAt!: string | null;
  @ApiProperty() tally!: TallyDto;
  @ApiProperty() rpo!: RpoReportDto;
  @ApiProperty({ type: [ReportedBackupDto] }) backups!: ReportedBackupDto[];
  @ApiProperty({ type: [ReportedRunDto] }) drills!: ReportedRunDto[];
  @ApiProperty({
    type: [ReportedRunDto],
    description: 'Undos, rescues and reverts too, and no dry runs.',
  })
  restores!: ReportedRunDto[];
}

export class ReportDto {
  @ApiProperty(TIME) since!: string;
  @ApiProperty({ ...TIME, description: 'The first moment that is left out.' }) until!: string;
  @ApiProperty(TIME) createdAt!: string;
  @ApiProperty({ type: [String], description: 'What the report may lack.' }) warnings!: string[];
  @ApiProperty({ type: [ClusterReportDto], description: 'By name. Their lists go oldest first.' })
  clusters!: ClusterReportDto[];
}
