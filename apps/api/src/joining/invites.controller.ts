import { Controller, Delete, Get, HttpCode, Param, Query } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { Needs } from '../auth/caller.js';
import { PageQuery } from '../http/paging.js';
import { InvitesService } from './invites.service.js';
import { InvitePageDto, InviteProgressDto } from './joining.dto.js';

@ApiTags('agents')
@Controller('v1/invites')
export class InvitesController {
  constructor(private readonly invites: InvitesService) {}

  @Get()
  @Needs('fleet admin')
  @ApiOperation({ summary: 'List the invitations whose host has yet to arrive' })
  @ApiOkResponse({ type: InvitePageDto })
  list(@Query() query: PageQuery): Promise<InvitePageDto> {
    return this.invites.open(query);
  }

  @Get(':id')
  @Needs('fleet admin')
  @ApiOperation({ summary: 'Show how far the invited host has come' })
  @ApiOkResponse({ type: InviteProgressDto })
  get(@Param('id') id: string): Promise<InviteProgressDto> {
    return this.invites.get(id);
  }

  @Delete(':id')
  @Needs('fleet admin')
  @HttpCode(204)
  @ApiOperation({ summary: 'Revoke an invitation that has not been used' })
  revoke(@Param('id') id: string): Promise<void> {
    return this.invites.revoke(id);
  }
}
