import { Controller, Delete, Get, HttpCode, Module, Param, Query } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { Caller, Needs, type Principal } from '../auth/caller.js';
import { NAME_PIPE } from '../http/fields.js';
import { PageQuery } from '../http/paging.js';
import { AgentPageDto } from './agent.dto.js';
import { AgentsService } from './agents.service.js';
import { QueueUsers } from './queue-users.js';

@ApiTags('agents')
@Controller('v1/agents')
class AgentsController {
  constructor(private readonly agents: AgentsService) {}

  @Get()
  @ApiOperation({ summary: 'List the agents, by name' })
  @ApiOkResponse({ type: AgentPageDto })
  list(@Query() query: PageQuery, @Caller() caller: Principal): Promise<AgentPageDto> {
    return this.agents.list(query, caller.selector);
  }

  @Delete(':name')
  @Needs('fleet admin')
  @HttpCode(204)
  @ApiOperation({ summary: 'Forget an agent that is gone for good' })
  forget(@Param('name', NAME_PIPE) name: string): Promise<void> {
    return this.agents.forget(name);
  }
}

@Module({
  controllers: [AgentsController],
  providers: [AgentsService, QueueUsers],
  exports: [AgentsService, QueueUsers],
})
export class AgentsModule {}
