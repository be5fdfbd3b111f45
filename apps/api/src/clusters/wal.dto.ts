import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';

import type { ArchiverStatus } from '#catalog/archiver-status';
import { STREAM_STATES, type StreamStatus } from '#catalog/stream-status';
import { UNLOGGED, type TimelineSummary } from '#catalog/windows';

export class PointDto {
  @ApiProperty({ format: 'date-time' })
  time!: string;

  @ApiProperty()
  lsn!: string;
}

export class WindowDto {
  @ApiProperty({ description: 'The oldest backup in it.' })
  backupId!: string;

  @ApiProperty()
  from!: PointDto;

  @ApiProperty({ description: 'The end of the last segment, and when that was written.' })
  to!: PointDto;
}

export class GapDto {
  @ApiProperty()
  firstSegment!: string;

  @ApiProperty()
  lastSegment!: string;

  @ApiProperty({ description: "How many of the timeline's windows lie before it." })
  windowsBefore!: number;

  @ApiPropertyOptional({ enum: [UNLOGGED], description: 'Set when the WAL cannot be replayed.' })
  reason?: typeof UNLOGGED;
}

export class ForkDto {
  @ApiProperty()
  timeline!: number;

  @ApiProperty()
  lsn!: string;
}

export class TimelineDto implements TimelineSummary {
  @ApiProperty()
  timeline!: number;

  @ApiPropertyOptional({ description: 'Whether the cluster went on in it.' })
  living?: boolean;

  @ApiProperty({ type: ForkDto, nullable: true })
  parent!: ForkDto | null;

  @ApiProperty({ type: [WindowDto] })
  windows!: WindowDto[];

  @ApiProperty({ type: [GapDto], description: 'Missing or damaged WAL.' })
  gaps!: GapDto[];
}

export class StreamDto implements StreamStatus {
  @ApiProperty() slot!: string;
  @ApiProperty({ enum: STREAM_STATES }) state!: StreamStatus['state'];
  @ApiProperty({ description: 'Commits wait for it, or for a quorum that it is in.' })
  synchronous!: boolean;
  @ApiProperty({ type: Number, nullable: true, description: 'The WAL that its slot keeps.' })
  lagBytes!: number | null;
  @ApiProperty({
    type: String,
    nullable: true,
    description: 'When the repository was last seen to have every commit.',
  })
  storedUntil!: string | null;
  @ApiProperty({ type: Number, nullable: true }) delaySeconds!: number | null;
  @ApiProperty({ type: String, nullable: true }) problem!: string | null;
}

export class ArchiverDto implements ArchiverStatus {
  @ApiProperty({ description: 'Files that wait for the archiver.' })
  backlog!: number;

  @ApiProperty({ description: 'How long the oldest of them has waited.' })
  lagSeconds!: number;

  @ApiProperty({ type: String, nullable: true })
  lastArchived!: string | null;

  @ApiProperty({ type: String, nullable: true, format: 'date-time' })
  lastArchivedAt!: string | null;

  @ApiProperty({ type: Number, nullable: true })
  lastArchivedAgeSeconds!: number | null;

  @ApiProperty({ type: Number, nullable: true })
  failedCount!: number | null;

  @ApiProperty({ type: String, nullable: true })
  lastFailed!: string | null;

  @ApiProperty({ type: String, nullable: true, format: 'date-time' })
  lastFailedAt!: string | null;

  @ApiProperty({ description: 'Whether its latest attempt failed.' })
  failing!: boolean;

  @ApiProperty({ type: String, nullable: true, description: "The archiver's own words, if found." })
  error!: string | null;

  @ApiProperty({ type: String, nullable: true, description: "Why the agent's archive job failed." })
  jobError!: string | null;

  @ApiPropertyOptional({ type: StreamDto, nullable: true })
  stream?: StreamDto | null;
}
