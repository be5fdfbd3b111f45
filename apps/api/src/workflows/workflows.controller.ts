import { Controller, Get, Param, Query } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { WorkflowDto, WorkflowPageDto, WorkflowQuery } from './workflow.dto.js';
import { WorkflowsService } from './workflows.service.js';

@ApiTags('workflows')
@Controller('v1/workflows')
export class WorkflowsController {
  constructor(private readonly workflows: WorkflowsService) {}

  @Get()
  @ApiOperation({ summary: 'List workflows, newest first' })
  @ApiOkResponse({ type: WorkflowPageDto })
  list(@Query() query: WorkflowQuery): Promise<WorkflowPageDto> {
    return this.workflows.list(query);
  }

  @Get(':id')
  @ApiOperation({ summary: 'Show a workflow with its steps' })
  @ApiOkResponse({ type: WorkflowDto })
  get(@Param('id') id: string): Promise<WorkflowDto> {
    return this.workflows.get(id);
  }
}
