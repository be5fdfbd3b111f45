import { applyDecorators } from '@nestjs/common';
import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { Transform, Type } from 'class-transformer';
import {
  ArrayMaxSize,
  IsArray,
  IsIn,
  IsISO8601,
  IsObject,
  Matches,
  ValidateNested,
} from 'class-validator';

import { BACKUP_ID_PATTERN, BACKUP_MODES, type BackupMode } from '#catalog/backup-record';
import type { TargetFields } from '#catalog/target-fields';
import { RECOVERY_ACTIONS, type RecoveryAction } from '#postgres/recovery-target';

import { Flag, Labels, Limit, Name, Nested, Satisfies, Text } from '../http/fields.js';
import { Optional } from '../http/validation.js';

function BackupId(description: string): PropertyDecorator {
  const checked = Matches(BACKUP_ID_PATTERN, { message: '$property must be the id of a backup' });
  return applyDecorators(ApiPropertyOptional({ type: String, description }), Optional(), checked);
}

function IsAbsolutePath(): PropertyDecorator {
  const validate = (value: unknown): boolean =>
    typeof value === 'string' &&
    value.startsWith('/') &&
    value.length <= 1000 &&
    !value.includes('\0');
  return Satisfies(validate, 'an absolute path');
}

function IsTimeline(): PropertyDecorator {
  const validate = (value: unknown): boolean =>
    value === 'latest' ||
    (Number.isInteger(value) && Number(value) >= 1 && Number(value) < 2 ** 32);
  return Satisfies(validate, 'a timeline number or "latest"');
}

export class BackupRequestDto {
  @ApiProperty({ enum: BACKUP_MODES })
  @IsIn(BACKUP_MODES)
  mode!: BackupMode;

  @Flag('Take a full backup when there is no parent.')
  fullBackupOnError?: boolean;

  @Flag('Spread the starting checkpoint out.')
  smoothCheckpoint?: boolean;

  @Flag('Read files that look unchanged too.')
  rescan?: boolean;

  @Flag('Store the server logs too, and prune them if the cluster has limits for that.')
  withServerlog?: boolean;

  @Flag('Compress with zstd.')
  compressData?: boolean;
}

export class FleetBackupRequestDto extends BackupRequestDto {
  @Labels('The labels of the clusters to back up. Without it, all are.')
  selector?: Record<string, string>;
}

export class PinRequestDto {
  @Text('Why it is kept.')
  @Matches(/^\P{Cc}*$/u, { message: 'note must be one line' })
  note?: string;

  @Text('When the pin ends, with an offset.')
  @IsISO8601({ strict: true })
  until?: string;
}

export class RetryRequestDto {
  @Text("The cluster's name, if the restore needed it.")
  confirm?: string;
}

export class ValidationRequestDto {
  @BackupId('Check only this backup, and not every backup and all WAL.')
  backupId?: string;
}

export class CombineRequestDto {
  @BackupId('The last backup of the chain, if not the newest.')
  backupId?: string;
}

export class KeepLimitsDto {
  @Limit("In place of the cluster's own setting.")
  keepDataGenerations?: number;

  @Limit("In place of the cluster's own setting.")
  keepDataDays?: number;

  @Limit("In place of the cluster's own setting.")
  keepDaily?: number;

  @Limit("In place of the cluster's own setting.")
  keepWeekly?: number;

  @Limit("In place of the cluster's own setting.")
  keepMonthly?: number;

  @Limit("In place of the cluster's own setting.")
  keepYearly?: number;

  @Limit("In place of the cluster's own setting.")
  keepWalDays?: number;
}

export class RetentionRequestDto extends KeepLimitsDto {
  @Flag('Only give each decision with its reason.')
  dryRun?: boolean;
}

export class TargetDto implements TargetFields {
  @Text('A time with its offset, such as `2026-03-04T15:30:00Z`.')
  time?: string;

  @Text('A transaction id. A JSON number is accepted too.')
  @Transform(({ value }: { value: unknown }) =>
    Number.isSafeInteger(value) ? String(value) : value,
  )
  xid?: string;

  @Text('An LSN, such as `0/3000148`.')
  lsn?: string;

  @Text('A point made by `pg_create_restore_point()`.')
  name?: string;

  @Flag('Stop at the end of the backup.')
  immediate?: boolean;

  @Flag('Stop just after the target (the default), or just before it.')
  inclusive?: boolean;

  @ApiPropertyOptional({
    oneOf: [
      { type: 'integer', minimum: 1 },
      { type: 'string', enum: ['latest'] },
    ],
  })
  @Optional()
  @IsTimeline()
  timeline?: number | 'latest';

  @ApiPropertyOptional({ enum: RECOVERY_ACTIONS, default: 'promote' })
  @Optional()
  @IsIn(RECOVERY_ACTIONS)
  action?: RecoveryAction;
}

export class TablespaceMappingDto {
  @ApiProperty({ description: "The tablespace's location in the backup." })
  @IsAbsolutePath()
  from!: string;

  @ApiProperty({ description: "A directory in the agent's `restoreRoots`." })
  @IsAbsolutePath()
  to!: string;
}

export class DrillRequestDto {
  @Nested(TargetDto, 'Without one, all WAL is replayed.')
  target?: TargetDto;

  @BackupId('Start from this backup, and not from the best one.')
  backupId?: string;

  @Name('An agent that has the cluster in its file.')
  agent?: string;
}

export class RestoreRequestDto extends DrillRequestDto {
  @ApiPropertyOptional({
    description: "Make a copy in this directory, in the agent's `restoreRoots`.",
  })
  @Optional()
  @IsAbsolutePath()
  pgdata?: string;

  @ApiPropertyOptional({ type: [TablespaceMappingDto] })
  @Optional()
  @ValidateNested({ each: true })
  @IsObject({ each: true })
  @ArrayMaxSize(1000)
  @IsArray()
  @Type(() => TablespaceMappingDto)
  tablespaceMapping?: TablespaceMappingDto[];

  @Flag('Start the server afterwards, and wait until it has reached the target.')
  start?: boolean;

  @Flag('Stop a server that runs on the destination. The default is the value of `start`.')
  stop?: boolean;

  @Flag("Replay the destination's unarchived WAL, although no backup was taken from it.")
  trustDestination?: boolean;

  @Flag('Copy the WAL into the archive directory, and have the server fetch it with cp.')
  hardCopy?: boolean;

  @Flag('Write only the pages that differ from those in the destination.')
  delta?: boolean;

  @Flag("Make a standby, which streams from the agent file's `primaryConninfo` if that is set.")
  standby?: boolean;

  @Flag('Only return the plan.')
  dryRun?: boolean;

  @Text("The cluster's name. Needed to restore in place, or over an earlier copy.")
  confirm?: string;
}
