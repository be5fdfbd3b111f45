import { ApiPropertyOptional, ApiProperty } from '@nestjs/swagger';

import {
  BACKUP_MODES,
  BACKUP_STATUSES,
  type BackupMode,
  type BackupStatus,
} from '#catalog/backup-record';
import type { BackupSummary } from '#catalog/backup-summary';
import type { PatroniStatus, StandbyStatus } from '#catalog/membership';
import { SERVER_ROLES, type ServerRole } from '#workflows/reports';
import { TASKS, type Task } from '#workflows/workflows';

import { NamedCopyDto } from '../copies/named-copy.dto.js';
import { Text } from '../http/fields.js';
import { PageOf, PageQuery } from '../http/paging.js';
import { ErrorDto } from '../http/problem.js';
import { RetirementDto } from '../retirement/retirement.dto.js';
import { RepositoryFormatDto } from '../upgrades/upgrade.dto.js';
import { DirectoryDto } from './directory.dto.js';
import { GenerationDto } from './generation.dto.js';
import { HealthDto } from './health.dto.js';
import { MirrorDto } from './mirror.dto.js';
import { RemoteDto } from './remote.dto.js';
import { ArchiverDto, TimelineDto } from './wal.dto.js';

export class DamagedPageDto {
  @ApiProperty({ example: 'base/5/16384' })
  file!: string;

  @ApiProperty({ description: 'Counted through all files of the relation.' })
  block!: number;

  @ApiPropertyOptional()
  database?: string;

  @ApiPropertyOptional({ description: 'Absent where the server could not be asked.' })
  table?: string;

  @ApiPropertyOptional({ description: "Set if the page is of one of the table's indexes." })
  index?: string;
}

export class DamageDto {
  @ApiProperty()
  count!: number;

  @ApiProperty({ type: [DamagedPageDto], description: 'At most the first 100.' })
  pages!: DamagedPageDto[];
}

export class CombinedFromDto {
  @ApiProperty()
  id!: string;

  @ApiProperty({ format: 'date-time' })
  startedAt!: string;
}

export class PinDto {
  @ApiProperty()
  note!: string;

  @ApiProperty({ type: String, format: 'date-time', nullable: true })
  until!: string | null;
}

export class BackupDto implements BackupSummary {
  @ApiProperty({ example: '20260304T153000Z-3f9a1c' })
  id!: string;

  @ApiProperty({ enum: BACKUP_MODES })
  mode!: BackupMode;

  @ApiProperty({ enum: BACKUP_STATUSES })
  status!: BackupStatus;

  @ApiProperty({
    type: String,
    nullable: true,
    description: 'The backup that this one depends on.',
  })
  parentId!: string | null;

  @ApiProperty({ format: 'date-time' })
  startedAt!: string;

  @ApiProperty({ type: String, format: 'date-time', nullable: true })
  endedAt!: string | null;

  @ApiProperty({
    type: CombinedFromDto,
    nullable: true,
    description: 'Of a synthetic full backup: the incremental one whose state it holds.',
  })
  combinedFrom!: CombinedFromDto | null;

  @ApiProperty({ type: PinDto, nullable: true })
  pin!: PinDto | null;

  @ApiProperty({ type: Number, nullable: true })
  timeline!: number | null;

  @ApiPropertyOptional({ description: 'Set once the cluster has been through pg_upgrade.' })
  generation?: number;

  @ApiProperty({ type: String, nullable: true })
  startLsn!: string | null;

  @ApiProperty({ type: String, nullable: true })
  stopLsn!: string | null;

  @ApiProperty({ description: 'The size of the cluster when it is restored.' })
  clusterBytes!: number;

  @ApiProperty()
  readDataBytes!: number;

  @ApiProperty()
  readWalBytes!: number;

  @ApiProperty({ description: 'What the backup added to the repository.' })
  storedBytes!: number;

  @ApiProperty()
  compressed!: boolean;

  @ApiProperty({ type: String, nullable: true, description: 'Why the status is ERROR or CORRUPT.' })
  problem!: string | null;

  @ApiProperty({ type: Number, nullable: true, description: 'Null without server logs.' })
  readLogBytes!: number | null;

  @ApiProperty({
    type: DamageDto,
    nullable: true,
    description: "Pages that failed PostgreSQL's checksum.",
  })
  damage!: DamageDto | null;
}

export class StandbyDto implements StandbyStatus {
  @ApiProperty({ type: String, nullable: true, description: 'Why no backup is taken from it.' })
  problem!: string | null;

  @ApiProperty({ type: Number, nullable: true, description: 'The WAL that it has yet to replay.' })
  lagBytes!: number | null;
}

export class PatroniRestoreDto {
  @ApiProperty() workflow!: string;
  @ApiProperty() member!: string;
}

export class PatroniDto implements PatroniStatus {
  @ApiProperty({ type: String, nullable: true, description: 'Why Patroni cannot be asked.' })
  problem!: string | null;

  @ApiProperty({ type: String, nullable: true }) member!: string | null;
  @ApiProperty({ type: String, nullable: true }) leader!: string | null;
  @ApiProperty({ type: [String] }) members!: string[];
  @ApiProperty() paused!: boolean;

  @ApiProperty({ type: PatroniRestoreDto, nullable: true, description: 'One that is unfinished.' })
  restore!: PatroniRestoreDto | null;
}

export class ClusterAgentDto {
  @ApiProperty()
  name!: string;

  @ApiProperty({
    enum: SERVER_ROLES,
    description: 'What its server is. With `none` it only restores and drills.',
  })
  role!: ServerRole;

  @ApiProperty()
  online!: boolean;

  @ApiProperty({ type: StandbyDto, nullable: true })
  standby!: StandbyDto | null;

  @ApiProperty({ type: PatroniDto, nullable: true, description: 'Null without `patroniUrl`.' })
  patroni!: PatroniDto | null;

  @ApiProperty({
    type: RemoteDto,
    nullable: true,
    description: 'Set for a backup host, which reaches the cluster only by its connection.',
  })
  remote!: RemoteDto | null;

  @ApiProperty({ description: 'The name of its host.' })
  host!: string;

  @ApiProperty({
    type: [DirectoryDto],
    nullable: true,
    description:
      'Its own data directory of the cluster, and its copies. Null from an agent up to 0.2.0.',
  })
  directories!: DirectoryDto[] | null;

  @ApiProperty({
    type: [String],
    nullable: true,
    description: 'A copy may go inside these directories. Null from an agent up to 0.2.0.',
  })
  restoreRoots!: string[] | null;
}

export class LastDrillDto {
  @ApiProperty()
  workflowId!: string;

  @ApiProperty()
  passed!: boolean;

  @ApiProperty({ format: 'date-time' })
  finishedAt!: string;

  @ApiProperty({ type: Number, nullable: true })
  recoverySeconds!: number | null;
}

export class NextRunDto {
  @ApiProperty({ enum: TASKS })
  task!: Task;

  @ApiProperty({ format: 'date-time' })
  at!: string;
}

export class ClusterQuery extends PageQuery {
  @Text('Labels that each must have, as `env=prod,tier=gold`.')
  selector?: string;
}

export class ClusterDto {
  @ApiProperty()
  name!: string;

  @ApiProperty({
    description: "The agent that runs its workflows: the primary's, if that is online.",
  })
  agent!: string;

  @ApiProperty({ description: 'Whether that agent is online.' })
  online!: boolean;

  @ApiProperty({ type: [ClusterAgentDto] })
  agents!: ClusterAgentDto[];

  @ApiProperty({ type: String, nullable: true })
  pgdata!: string | null;

  @ApiProperty({ type: 'object', additionalProperties: { type: 'string' } })
  labels!: Record<string, string>;

  @ApiProperty({
    type: ErrorDto,
    nullable: true,
    description: 'Why the agent cannot read the repository.',
  })
  problem!: ErrorDto | null;

  @ApiProperty({
    type: BackupDto,
    nullable: true,
    description: 'The newest full or incremental backup that is OK.',
  })
  lastBackup!: BackupDto | null;

  @ApiProperty({ type: [TimelineDto], description: 'What can be restored.' })
  timelines!: TimelineDto[];

  @ApiProperty({ description: 'The one that `timelines`, `lastBackup` and `health` are of.' })
  generation!: number;

  @ApiProperty({
    type: [GenerationDto],
    description: 'Oldest first. Empty unless the cluster has been through pg_upgrade.',
  })
  generations!: GenerationDto[];

  @ApiProperty({
    type: RepositoryFormatDto,
    nullable: true,
    description: 'Null until an agent has read the repository.',
  })
  repositoryFormat!: RepositoryFormatDto | null;

  @ApiProperty({ type: ArchiverDto, nullable: true })
  archiver!: ArchiverDto | null;

  @ApiProperty({ type: [MirrorDto] })
  mirrors!: MirrorDto[];

  @ApiProperty({ type: [NamedCopyDto], description: "The copies that its agents' files name." })
  namedCopies!: NamedCopyDto[];

  @ApiProperty()
  health!: HealthDto;

  @ApiProperty({ type: RetirementDto, nullable: true, description: 'Null unless it is retired.' })
  retirement!: RetirementDto | null;

  @ApiProperty({
    type: String,
    format: 'date-time',
    nullable: true,
    description: 'The newest moment that can be restored.',
  })
  recoverableUntil!: string | null;

  @ApiProperty({
    type: Number,
    nullable: true,
    description: 'How many seconds of commits would be lost with the host now.',
  })
  secondsAtRisk!: number | null;

  @ApiProperty({ description: 'What its backups and its WAL take in the repository.' })
  storedBytes!: number;

  @ApiProperty({
    type: String,
    nullable: true,
    description: 'The workflow that is restoring, opening or starting the cluster itself now.',
  })
  restoreUnderWay!: string | null;

  @ApiProperty({ type: LastDrillDto, nullable: true })
  lastDrill!: LastDrillDto | null;

  @ApiProperty({
    type: String,
    nullable: true,
    description: 'The name of the policy that governs it.',
  })
  policy!: string | null;

  @ApiProperty({ type: NextRunDto, nullable: true })
  nextRun!: NextRunDto | null;
}

export class BackupPageDto extends PageOf(BackupDto) {}
export class ClusterPageDto extends PageOf(ClusterDto) {}
