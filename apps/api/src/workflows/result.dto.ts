import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';

import type { RestoreSummary } from '#catalog/restore-summary';

import { BackupDto } from '../clusters/cluster.dto.js';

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

export class RestorePlanDto implements RestoreSummary {
  @ApiProperty() pgdata!: string;
  @ApiProperty() overwrites!: boolean;
  @ApiProperty() target!: string;
  @ApiProperty() timeline!: number;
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

export class StartedServerDto {
  @ApiProperty({ enum: ['promoted', 'paused', 'shut down', 'standby'] }) state!: string;
  @ApiPropertyOptional() port?: number;
  @ApiProperty() logFile!: string;
}

/** The fields that clients most need. Steps return others too. */
export class ResultDto {
  @ApiPropertyOptional() backup?: BackupDto;
  @ApiPropertyOptional() plan?: RestorePlanDto;
  @ApiPropertyOptional() server?: StartedServerDto;
  @ApiPropertyOptional({ type: [DecisionDto] }) decisions?: DecisionDto[];
  @ApiPropertyOptional() expiredWalFiles?: number;
  @ApiPropertyOptional() recoverySeconds?: number;
}
