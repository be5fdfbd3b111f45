import { Controller, Get, Module, Query } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { PageQuery } from '../http/paging.js';
import { AgentPageDto } from './agent.dto.js';
import { AgentsService } from './agents.service.js';

@ApiTags('agents')
@Controller('v1/agents')
class AgentsController {
  constructor(private readonly agents: AgentsService) {}

  @Get()
  @ApiOperation({ summary: 'List the agents, by name' })
  @ApiOkResponse({ type: AgentPageDto })
  list(@Query() query: PageQuery): Promise<AgentPageDto> {
    return this.agents.list(query);
  }
}

@Module({ controllers: [AgentsController], providers: [AgentsService], exports: [AgentsService] })
export class AgentsModule {}
