import { applyDecorators } from '@nestjs/common';
import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { Transform, Type } from 'class-transformer';
import {
  ArrayMaxSize,
  IsArray,
  IsIn,
  IsISO8601,
  IsObject,
  IsUUID,
  Matches,
  ValidateNested,
} from 'class-validator';

import { BACKUP_ID_PATTERN, BACKUP_MODES, type BackupMode } from '#catalog/backup-record';
import { BACKUP_SOURCES, type BackupFrom } from '#catalog/membership';
import {
  CHANGE_KINDS,
  CONFLICT_CHOICES,
  type ChangeKind,
  type ConflictChoice,
} from '#catalog/revert';
import type { TargetFields } from '#catalog/target-fields';
import { RECOVERY_ACTIONS, type RecoveryAction } from '#postgres/wal/recovery-target';
import type { CommandName } from '#settings/commands';
import { fieldsOf } from '#settings/lookup';
import type { RequestFields } from '#settings/table';
import type { Wire } from '#settings/values';
import type { DeclaredKind } from '#workflows/workflows';

import { RefreshRequestDto } from '../copies/named-copy.dto.js';
import {
  Choice,
  Duration,
  Flag,
  Labels,
  Limit,
  Name,
  Nested,
  Satisfies,
  Text,
  Texts,
  withFields,
} from '../http/fields.js';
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

function NumberAsText(): PropertyDecorator {
  return Transform(({ value }: { value: unknown }) => asText(value));
}

function NumbersAsTexts(): PropertyDecorator {
  return Transform(({ value }: { value: unknown }) =>
    Array.isArray(value) ? value.map(asText) : value,
  );
}

function asText(value: unknown): unknown {
  return Number.isSafeInteger(value) ? String(value) : value;
}

function IsTimeline(): PropertyDecorator {
  const validate = (value: unknown): boolean =>
    value === 'latest' ||
    value === 'current' ||
    (Number.isInteger(value) && Number(value) >= 1 && Number(value) < 2 ** 32);
  return Satisfies(validate, 'a timeline number, "latest" or "current"');
}

const FIELD_KINDS: Readonly<Record<Wire, (description: string) => PropertyDecorator>> = {
  flag: Flag,
  limit: Limit,
  text: Text,
  texts: Texts,
  name: Name,
  'backup id': BackupId,
  path: (description) =>
    applyDecorators(
      ApiPropertyOptional({ type: String, description }),
      Optional(),
      IsAbsolutePath(),
    ),
};

/** The fields that the table of options gives a workflow's request, but for those `leftOut`. */
function TableFields<Kind extends DeclaredKind, LeftOut extends string = never>(
  kind: Kind,
  ...leftOut: LeftOut[]
): new () => Omit<RequestFields<Kind>, LeftOut> {
  const fields = fieldsOf(kind).flatMap(({ field, option, wire }) => {
    if (!wire || leftOut.includes(field as LeftOut)) return [];
    const help = option.helpFor?.[`fleet ${kind}` as CommandName] ?? option.help;
    return [[field, FIELD_KINDS[wire](`${help[0]!.toUpperCase()}${help.slice(1)}.`)] as const];
  });
  return withFields(fields);
}

export class BackupRequestDto extends TableFields('backup') {
  @ApiProperty({ enum: BACKUP_MODES })
  @IsIn(BACKUP_MODES)
  mode!: BackupMode;

  @Choice(
    BACKUP_SOURCES,
    "Where a FULL or an INCR reads its files. The default is the policy's, or the primary.",
  )
  backupFrom?: BackupFrom;
}

export class FleetBackupRequestDto extends BackupRequestDto {
  @Labels('The labels of the clusters to back up. Without it, all are.')
  selector?: Record<string, string>;
}

export class PinRequestDto {
  @Text('Why it is kept.')
  @Matches(/^\P{Cc}*$/u, { message: 'note must be one line' })
  note?: string;

  @Text('When the pin ends, with an offset or a zone.')
  @IsISO8601({ strict: true })
  until?: string;
}

export class RetryRequestDto {
  @Text("The cluster's name, if the restore or the revert needed it.")
  confirm?: string;
}

export class ValidationRequestDto extends TableFields('validate') {}

export class KeepLimitsDto extends TableFields('retention', 'dryRun') {}

export class TargetDto implements TargetFields {
  @Text('A time with its offset or zone, such as `2026-03-04T15:30:00Z`.')
  time?: string;

  @Text('A transaction id. A JSON number is accepted too.')
  @NumberAsText()
  xid?: string;

  @Text('Stop just before this transaction: the `xid` of an event.')
  @NumberAsText()
  before?: string;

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
      { type: 'string', enum: ['latest', 'current'] },
    ],
  })
  @Optional()
  @IsTimeline()
  timeline?: number | 'latest' | 'current';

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

export class DrillRequestDto extends TableFields('drill') {
  @Nested(TargetDto, 'Without one, all WAL is replayed.')
  target?: TargetDto;
}

export class RescueRequestDto extends TableFields('rescue') {
  @Nested(TargetDto, 'Without one, all WAL is replayed.')
  target?: TargetDto;
}

export class RevertRequestDto extends TableFields('revert', 'xids', 'kind') {
  @Texts('The transactions to take back: the `xid` of an event. JSON numbers are accepted too.')
  @NumbersAsTexts()
  xids?: string[];

  @Choice(CHANGE_KINDS, 'With `since`: what the transactions did to one of the `tables`.')
  kind?: ChangeKind;

  @Choice(CONFLICT_CHOICES, 'What to do if a row has changed since. The default is `refuse`.')
  onConflict?: ConflictChoice;

  @Duration('How long to wait for a row that another transaction holds. The default is `5s`.')
  lockTimeout?: string;

  @Text(
    'The id of its preview. It is then refused if the primary has changed or was restored since.',
  )
  @IsUUID()
  ofPreview?: string;

  @Text("The cluster's name. All but a dry run needs it.")
  confirm?: string;
}

export class RestoreRequestDto extends TableFields('restore') {
  @Nested(TargetDto, 'Without one, all WAL is replayed.')
  target?: TargetDto;

  @ApiPropertyOptional({ type: [TablespaceMappingDto] })
  @Optional()
  @ValidateNested({ each: true })
  @IsObject({ each: true })
  @ArrayMaxSize(1000)
  @IsArray()
  @Type(() => TablespaceMappingDto)
  tablespaceMapping?: TablespaceMappingDto[];
}

/** The requests that have more than the table's fields, or a name that is not their workflow's. */
const OWN_DTOS: Partial<Record<DeclaredKind, new () => object>> = {
  backup: BackupRequestDto,
  validate: ValidationRequestDto,
  drill: DrillRequestDto,
  restore: RestoreRequestDto,
  rescue: RescueRequestDto,
  revert: RevertRequestDto,
  'refresh-copy': RefreshRequestDto,
};

export function requestDtoOf(kind: DeclaredKind): new () => object {
  const name = `${kind.replace(/(?:^|-)(.)/g, (_, first: string) => first.toUpperCase())}RequestDto`;
  return OWN_DTOS[kind] ?? Object.defineProperty(TableFields(kind), 'name', { value: name });
}
