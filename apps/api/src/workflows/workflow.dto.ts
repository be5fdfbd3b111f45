import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { isUUID } from 'class-validator';

import type { JobRole } from '#workflows/declaration';
import { WORKFLOW_KINDS, type WorkflowKind } from '#workflows/workflows';

import { Choice, Name, Satisfies, Text } from '../http/fields.js';
import { PageOf } from '../http/paging.js';
import { DatedPageQuery } from '../http/period.js';
import { ErrorDto } from '../http/problem.js';
import { ResultDto } from './result.dto.js';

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

  @ApiPropertyOptional({ description: 'Set in a workflow that runs on several agents.' })
  agent?: string;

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

export class SummaryDto {
  @ApiProperty() total!: number;
  @ApiProperty() queued!: number;
  @ApiProperty() running!: number;
  @ApiProperty() succeeded!: number;
  @ApiProperty() failed!: number;
  @ApiProperty() cancelled!: number;
}

export class LogLineDto {
  @ApiProperty()
  id!: string;

  @ApiProperty()
  step!: string;

  @ApiProperty({ format: 'date-time' })
  at!: string;

  @ApiProperty({ description: 'info, notice, warning or error' })
  level!: string;

  @ApiProperty()
  message!: string;
}

export class LogPageDto extends PageOf(LogLineDto) {}

export class WorkflowDto {
  @ApiProperty({ format: 'uuid' })
  id!: string;

  @ApiProperty({ enum: WORKFLOW_KINDS })
  kind!: WorkflowKind;

  @ApiProperty({ description: 'What it is, in words for people.', example: 'undo (dry run)' })
  title!: string;

  @ApiProperty({
    type: String,
    nullable: true,
    description: 'The fleet backup that it is part of.',
  })
  parentId!: string | null;

  @ApiProperty({ type: String, nullable: true, description: 'Null for a fleet backup.' })
  cluster!: string | null;

  @ApiProperty({ type: String, nullable: true })
  agent!: string | null;

  @ApiProperty({
    type: String,
    nullable: true,
    description: 'Why it runs there, if that needs saying.',
  })
  agentReason!: string | null;

  @ApiProperty({ description: 'The name of a token, or "policy NAME".' })
  startedBy!: string;

  @ApiProperty({ description: '1, and one more after each retry, or move to another agent.' })
  run!: number;

  @ApiProperty({
    enum: ['operator', 'admin'],
    description: 'The role that may cancel and retry it.',
  })
  needs!: JobRole;

  @ApiProperty({ description: 'It has been cancelled, and is still stopping.' })
  cancelling!: boolean;

  @ApiProperty({
    type: SummaryDto,
    nullable: true,
    description: "Of a fleet backup: how many of its clusters' workflows are in each state.",
  })
  summary!: SummaryDto | null;

  @ApiProperty({ enum: WORKFLOW_STATES })
  state!: WorkflowState;

  @ApiProperty({ type: Object, description: 'The body that started it.' })
  request!: object;

  @ApiProperty({ type: [StepDto] })
  steps!: StepDto[];

  @ApiProperty({ type: ResultDto, description: 'The results of its steps, merged in order.' })
  result!: object;

  @ApiProperty({ type: ErrorDto, nullable: true })
  error!: ErrorDto | null;

  @ApiProperty({ format: 'date-time' })
  createdAt!: string;

  @ApiProperty({ type: String, format: 'date-time', nullable: true })
  finishedAt!: string | null;

  @ApiProperty({
    type: Number,
    nullable: true,
    description: 'From its start to its end, without the wait for a retry. Null while it is open.',
  })
  tookSeconds!: number | null;
}

export class WorkflowPageDto extends PageOf(WorkflowDto) {}

export class WorkflowQuery extends DatedPageQuery {
  @Name('Only those of this cluster.')
  cluster?: string;

  @Choice(WORKFLOW_KINDS)
  kind?: WorkflowKind;

  @Choice(WORKFLOW_STATES)
  state?: WorkflowState;

  @Text('The id of a fleet backup, for its parts; or `none`, to leave all such parts out.')
  @Satisfies((value) => value === 'none' || isUUID(value), 'the id of a workflow, or "none"')
  parent?: string;
}
