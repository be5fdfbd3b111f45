import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';

import type {
  LandingSummary,
  LeftBehind,
  RestoreSummary,
  UndoSummary,
} from '#catalog/restore-summary';
import { LEFT_CLUSTERS, LEFT_SERVERS, type Left } from '#workflows/left';

import { BackupDto } from '../clusters/cluster.dto.js';
import { UpgradeResultDto } from '../upgrades/upgrade.dto.js';
import { RevertDto } from './revert.dto.js';

export class PlannedWalDto {
  @ApiProperty() first!: string;
  @ApiProperty() last!: string;
  @ApiProperty() segments!: number;
  @ApiProperty() stopLsn!: string;

  @ApiProperty({ type: String, nullable: true, description: 'The last commit that is replayed.' })
  lastCommit!: string | null;
}

export class PlannedTablespaceDto {
  @ApiProperty({ type: Number, nullable: true }) oid!: number | null;
  @ApiProperty() location!: string;
}

export class WayBackDto {
  @ApiProperty({ description: 'Whether an undo can put the replaced cluster back.' })
  possible!: boolean;
  @ApiProperty() reason!: string;
}

export class RestorePlanDto implements RestoreSummary {
  @ApiProperty() pgdata!: string;
  @ApiProperty() overwrites!: boolean;
  @ApiProperty() target!: string;
  @ApiProperty() timeline!: number;
  @ApiPropertyOptional() timelineReason?: string;
  @ApiPropertyOptional({ description: 'Unset when no cluster is replaced.' }) wayBack?: WayBackDto;
  @ApiPropertyOptional({ description: 'Of a copy.' }) port?: number;
  @ApiProperty() configFile!: string;
  @ApiProperty({ type: [BackupDto], description: 'The FULL first.' }) chain!: BackupDto[];
  @ApiProperty() bytes!: number;
  @ApiProperty() wal!: PlannedWalDto;
  @ApiProperty({ type: [PlannedTablespaceDto] }) tablespaces!: PlannedTablespaceDto[];
  @ApiProperty({ type: [String] }) warnings!: string[];
}

export class DecisionDto {
  @ApiProperty() backup!: BackupDto;
  @ApiProperty() keep!: boolean;
  @ApiProperty() verdict!: string;
  @ApiProperty() reason!: string;
}

export class LeftBehindDto implements LeftBehind {
  @ApiProperty() timeline!: number;
  @ApiProperty() commits!: number;
  @ApiProperty({ description: 'Some of that WAL is recycled, so there may be more.' })
  atLeast!: boolean;
  @ApiProperty({ type: String, nullable: true }) firstCommit!: string | null;
  @ApiProperty({ type: String, nullable: true }) lastCommit!: string | null;
}

export class UndoDto implements UndoSummary {
  @ApiProperty() pgdata!: string;
  @ApiProperty({ format: 'date-time' }) keptSince!: string;
  @ApiProperty() bytes!: number;
  @ApiProperty({ type: [LeftBehindDto] }) leftBehind!: LeftBehindDto[];
  @ApiProperty({ type: [String] }) warnings!: string[];
}

export class LandingDto implements LandingSummary {
  @ApiProperty() timeline!: number;
  @ApiProperty() lsn!: string;
  @ApiProperty({ type: String, nullable: true }) lastCommit!: string | null;
}

export class StartedServerDto {
  @ApiProperty({ enum: ['promoted', 'paused', 'shut down', 'standby'] }) state!: string;
  @ApiPropertyOptional() port?: number;
  @ApiProperty() logFile!: string;
  @ApiPropertyOptional({ description: 'Where its recovery ended.' }) landing?: LandingDto;
}

export class RestoredMembersDto {
  @ApiProperty() scope!: string;
  @ApiProperty() leader!: string;
  @ApiProperty({ type: [String] }) replicas!: string[];
}

export class RescuedTableDto {
  @ApiProperty({ description: 'Its name at the target.' }) table!: string;
  @ApiPropertyOptional({ description: 'Its name in the new schema.' }) as?: string;
  @ApiPropertyOptional() rows?: number;
}

export class FinishingScriptDto {
  @ApiProperty({ description: "On the agent's host. Its text never travels." }) path!: string;
  @ApiProperty({ description: 'The shell command that runs it there.' }) command!: string;
  @ApiProperty({
    type: [String],
    description: 'What it adds, but for owners, grants and comments.',
  })
  adds!: string[];
}

export class RescueDto {
  @ApiProperty() database!: string;
  @ApiProperty() schema!: string;
  @ApiProperty({ type: [RescuedTableDto] }) tables!: RescuedTableDto[];
  @ApiProperty({
    type: [String],
    description: 'What neither the rescue nor its script brings back as it was.',
  })
  leftOut!: string[];
  @ApiPropertyOptional({
    type: [String],
    description: "The running database's own sequences that the rescued tables draw from.",
  })
  sharedSequences?: string[];
  @ApiPropertyOptional({ description: 'How many came along.' }) largeObjects?: number;
  @ApiPropertyOptional({ description: 'It moves the tables into place, and adds what they lack.' })
  script?: FinishingScriptDto;
  @ApiPropertyOptional({ description: 'What to do now. An agent up to 0.2.0 does not say.' })
  next?: string;
}

export class ForgottenDto {
  @ApiProperty() pgdata!: string;
  @ApiProperty({
    type: String,
    nullable: true,
    description: 'When that cluster was replaced. Null when none was kept.',
  })
  keptSince!: string | null;
  @ApiProperty() bytes!: number;
}

export class LeftDto implements Left {
  @ApiProperty({
    enum: LEFT_CLUSTERS,
    description: 'What the destination held when the workflow ended.',
  })
  cluster!: Left['cluster'];
  @ApiProperty({ enum: LEFT_SERVERS }) server!: Left['server'];
  @ApiProperty({ type: String, nullable: true }) pgdata!: string | null;
  @ApiProperty({ description: 'An undo puts back the cluster that this restore has replaced.' })
  canUndo!: boolean;
  @ApiProperty({ description: 'Patroni stays paused for this restore.' }) paused!: boolean;
  @ApiProperty({
    type: String,
    nullable: true,
    description: 'What has kept the old server from running again.',
  })
  problem!: string | null;
  @ApiProperty({ description: 'All that in a sentence.' }) message!: string;
  @ApiProperty({ description: 'Clients notice nothing of the restore.' }) isHarmless!: boolean;
  @ApiProperty({ description: 'What to do next.' }) hint!: string;
}

/** The fields that clients most need. Steps return others too. */
export class ResultDto {
  @ApiPropertyOptional() backup?: BackupDto;
  @ApiPropertyOptional() plan?: RestorePlanDto;
  @ApiPropertyOptional() rescue?: RescueDto;
  @ApiPropertyOptional({ description: 'Also of a revert that was refused for its conflicts.' })
  revert?: RevertDto;
  @ApiPropertyOptional() upgrade?: UpgradeResultDto;
  @ApiPropertyOptional() undo?: UndoDto;
  @ApiPropertyOptional() forgotten?: ForgottenDto;
  @ApiPropertyOptional({ description: 'Of a whole Patroni cluster.' }) patroni?: RestoredMembersDto;
  @ApiPropertyOptional({ description: 'Of a restore that has failed or was cancelled.' })
  left?: LeftDto;
  @ApiPropertyOptional() server?: StartedServerDto;
  @ApiPropertyOptional({ type: [DecisionDto] }) decisions?: DecisionDto[];
  @ApiPropertyOptional() expiredWalFiles?: number;
  @ApiPropertyOptional() recoverySeconds?: number;
}
