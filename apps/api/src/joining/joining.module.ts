import { Body, Controller, Get, HttpCode, Module, Post, Req, Res } from '@nestjs/common';
import { ApiCreatedResponse, ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';
import type { Request, Response } from 'express';

import { AgentsModule } from '../agents/agents.module.js';
import { AuditModule } from '../audit/audit.module.js';
import { AuditService } from '../audit/audit.service.js';
import { bearerOf } from '../auth/authenticator.js';
import { Caller, Needs, Public, type Principal } from '../auth/caller.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { ClustersService } from '../clusters/clusters.service.js';
import { InvitesController } from './invites.controller.js';
import { InvitesService } from './invites.service.js';
import {
  OpenedInviteDto,
  InviteRequestDto,
  JoinRequestDto,
  JoinedDto,
  NewInviteDto,
} from './joining.dto.js';
import { JoiningService, toDto } from './joining.service.js';

@ApiTags('agents')
@Controller('v1')
class JoiningController {
  constructor(
    private readonly joining: JoiningService,
    private readonly audit: AuditService,
    private readonly clusters: ClustersService,
  ) {}

  @Post('invites')
  @Needs('fleet admin')
  @ApiOperation({ summary: 'Make a token with which one host can join' })
  @ApiCreatedResponse({ type: NewInviteDto })
  invite(@Body() body: InviteRequestDto, @Caller() caller: Principal): Promise<NewInviteDto> {
    return this.joining.invite(body, caller.name);
  }

  @Get('join')
  @Public()
  @ApiOperation({ summary: 'Show the invitation whose token is the bearer token' })
  @ApiOkResponse({ type: OpenedInviteDto })
  async show(@Req() request: Request): Promise<OpenedInviteDto> {
    const invite = await this.joining.find(bearerOf(request) ?? '', request.ip ?? '');
    const [cluster] = await this.clusters.placements({
      names: invite.cluster ? [invite.cluster] : [],
    });
    return {
      ...toDto(invite),
      clusterLabels: cluster ? await this.joining.givenLabelsOf(cluster) : {},
    };
  }

  @Post('join')
  @Public()
  @HttpCode(200)
  @ApiOperation({ summary: "Enrol an agent, with an invitation's token as the bearer token" })
  @ApiOkResponse({ type: JoinedDto })
  async join(
    @Body() body: JoinRequestDto,
    @Req() request: Request,
    @Res({ passthrough: true }) response: Response,
  ): Promise<JoinedDto> {
    const token = bearerOf(request) ?? '';
    const { createdBy } = await this.joining.find(token, request.ip ?? '');
    const guest: Principal = { name: `invited by ${createdBy}`, role: 'viewer', selector: {} };
    await this.audit.record(guest, request, response);
    return this.joining.join(token, body);
  }
}

@Module({
  imports: [AgentsModule, AuditModule, ClustersModule],
  controllers: [JoiningController, InvitesController],
  providers: [JoiningService, InvitesService],
})
export class JoiningModule {}
