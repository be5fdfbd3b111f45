import { Body, Controller, Get, HttpCode, Param, Post, Query, Req, Res } from '@nestjs/common';
import {
  ApiAcceptedResponse,
  ApiOkResponse,
  ApiOperation,
  ApiProduces,
  ApiTags,
} from '@nestjs/swagger';
import type { Request, Response } from 'express';

import { Caller, Needs, type Principal } from '../auth/caller.js';
import { PageQuery } from '../http/paging.js';
import { RetryRequestDto } from './request.dto.js';
import { WorkflowControl } from './workflow-control.js';
import { WorkflowEvents } from './workflow-events.js';
import { WorkflowLogs } from './workflow-logs.js';
import { LogPageDto, WorkflowDto, WorkflowPageDto, WorkflowQuery } from './workflow.dto.js';
import { WorkflowsService } from './workflows.service.js';

@ApiTags('workflows')
@Controller('v1/workflows')
export class WorkflowsController {
  constructor(
    private readonly workflows: WorkflowsService,
    private readonly control: WorkflowControl,
    private readonly logs: WorkflowLogs,
    private readonly events: WorkflowEvents,
  ) {}

  @Get()
  @ApiOperation({ summary: 'List workflows, newest first' })
  @ApiOkResponse({ type: WorkflowPageDto })
  list(@Query() query: WorkflowQuery, @Caller() caller: Principal): Promise<WorkflowPageDto> {
    return this.workflows.list(query, caller.selector);
  }

  @Get(':id')
  @ApiOperation({ summary: 'Show a workflow with its steps' })
  @ApiOkResponse({ type: WorkflowDto })
  get(@Param('id') id: string, @Caller() caller: Principal): Promise<WorkflowDto> {
    return this.workflows.get(id, caller.selector);
  }

  @Get(':id/logs')
  @ApiOperation({ summary: 'List what its steps have said, oldest first' })
  @ApiOkResponse({ type: LogPageDto })
  async listLogs(
    @Param('id') id: string,
    @Query() query: PageQuery,
    @Caller() caller: Principal,
  ): Promise<LogPageDto> {
    return this.logs.list((await this.workflows.row(id, caller.selector)).id, query);
  }

  @Get(':id/events')
  @ApiOperation({ summary: 'Stream `workflow` and `log` events until it ends' })
  @ApiProduces('text/event-stream')
  @ApiOkResponse({ type: String })
  stream(
    @Param('id') id: string,
    @Caller() caller: Principal,
    @Req() request: Request,
    @Res() response: Response,
  ): Promise<void> {
    return this.events.stream(id, caller, request, response);
  }

  @Post(':id/cancel')
  @Needs('operator')
  @HttpCode(202)
  @ApiOperation({ summary: 'Stop a workflow; a restore or a delete needs an admin' })
  @ApiAcceptedResponse({ type: WorkflowDto })
  async cancel(@Param('id') id: string, @Caller() caller: Principal): Promise<WorkflowDto> {
    await this.control.cancel(await this.workflows.row(id, caller.selector), caller);
    return this.get(id, caller);
  }

  @Post(':id/retry')
  @Needs('operator')
  @HttpCode(202)
  @ApiOperation({
    summary: 'Run it again from the step that failed; a restore or a delete needs an admin',
  })
  @ApiAcceptedResponse({ type: WorkflowDto })
  async retry(
    @Param('id') id: string,
    @Body() body: RetryRequestDto,
    @Caller() caller: Principal,
  ): Promise<WorkflowDto> {
    await this.control.retry(await this.workflows.row(id, caller.selector), body, caller);
    return this.get(id, caller);
  }
}
