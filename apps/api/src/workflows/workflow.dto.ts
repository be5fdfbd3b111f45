import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { IsIn, Matches } from 'class-validator';

import { WORKFLOW_KINDS, type WorkflowKind } from '#workflows/graphs';
import { NAME_PATTERN } from '#workflows/names';

import { PageOf, PageQuery } from '../http/paging.js';
import { ErrorDto } from '../http/problem.js';
import { Optional } from '../http/validation.js';

export const WORKFLOW_STATES = ['queued', 'running', 'succeeded', 'failed', 'cancelled'] as const;
export type WorkflowState = (typeof WORKFLOW_STATES)[number];

export class ActivityDto {
  @ApiProperty({ example: 'copy' })
  phase!: string;

  @ApiProperty()
  doneBytes!: number;

  @ApiProperty()
  totalBytes!: number;
}

export class StepDto {
  @ApiProperty()
  name!: string;

  @ApiProperty({ type: [String], description: 'The steps that must end first.' })
  after!: readonly string[];

  @ApiProperty({ enum: WORKFLOW_STATES, description: 'A step after a failed one is cancelled.' })
  state!: WorkflowState;

  @ApiProperty({ description: 'How many times it has been started.' })
  attempts!: number;

  @ApiProperty({ minimum: 0, maximum: 100, description: 'Of its current phase, in percent.' })
  progress!: number;

  @ApiProperty({ type: ActivityDto, nullable: true })
  activity!: ActivityDto | null;

  @ApiProperty({ type: ErrorDto, nullable: true, description: 'Why its last attempt failed.' })
  error!: ErrorDto | null;

  @ApiProperty({ type: Object, nullable: true })
  result!: object | null;

  @ApiProperty({ type: String, format: 'date-time', nullable: true })
  startedAt!: string | null;

  @ApiProperty({ type: String, format: 'date-time', nullable: true })
  finishedAt!: string | null;
}

export class WorkflowDto {
  @ApiProperty({ format: 'uuid' })
  id!: string;

  @ApiProperty({ enum: WORKFLOW_KINDS })
  kind!: WorkflowKind;

  @ApiProperty()
  cluster!: string;

  @ApiProperty()
  agent!: string;

  @ApiProperty({ enum: WORKFLOW_STATES })
  state!: WorkflowState;

  @ApiProperty({ type: Object, description: 'The body that started it.' })
  request!: object;

  @ApiProperty({ type: [StepDto] })
  steps!: StepDto[];

  @ApiProperty({ type: Object, description: 'The results of its steps, merged in order.' })
  result!: object;

  @ApiProperty({ type: ErrorDto, nullable: true })
  error!: ErrorDto | null;

  @ApiProperty({ format: 'date-time' })
  createdAt!: string;

  @ApiProperty({ type: String, format: 'date-time', nullable: true })
  finishedAt!: string | null;
}

export class WorkflowPageDto extends PageOf(WorkflowDto) {}

export class WorkflowQuery extends PageQuery {
  @ApiPropertyOptional()
  @Optional()
  @Matches(NAME_PATTERN, { message: 'cluster must be the name of a cluster' })
  cluster?: string;

  @ApiPropertyOptional({ enum: WORKFLOW_KINDS })
  @Optional()
  @IsIn(WORKFLOW_KINDS)
  kind?: WorkflowKind;

  @ApiPropertyOptional({ enum: WORKFLOW_STATES })
  @Optional()
  @IsIn(WORKFLOW_STATES)
  state?: WorkflowState;
}
