import { Body, Controller, Delete, Get, HttpCode, Post, Put, Req, Res } from '@nestjs/common';
import { ApiCreatedResponse, ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';
import type { Request, Response } from 'express';

import { PgmusterError } from '#common/errors';

import { invalidRequest } from '../http/problem.js';
import { bearerOf } from './authenticator.js';
import { Caller, Needs, type Principal } from './caller.js';
import { SessionsService } from './sessions.service.js';
import { GroupChoiceDto, PrincipalDto, SessionDto } from './token.dto.js';

@ApiTags('access')
@Controller('v1/session')
@Needs('viewer')
export class SessionController {
  constructor(private readonly sessions: SessionsService) {}

  @Get()
  @ApiOperation({ summary: "The caller's name, role and selector" })
  @ApiOkResponse({ type: SessionDto })
  get(@Caller() caller: SessionDto): SessionDto {
    return caller;
  }

  @Post()
  @ApiOperation({ summary: 'Exchange the bearer token for a cookie that lasts 12 hours' })
  @ApiCreatedResponse({ type: PrincipalDto })
  async open(
    @Caller() caller: Principal,
    @Req() request: Request,
    @Res({ passthrough: true }) response: Response,
  ): Promise<PrincipalDto> {
    const token = bearerOf(request);
    if (token === undefined) throw invalidRequest('signing in needs a bearer token');
    await this.sessions.openForToken(token, request, response);
    return caller;
  }

  @Put('group')
  @ApiOperation({ summary: "After single sign-on, act as another of one's groups" })
  @ApiOkResponse({ type: SessionDto })
  async chooseGroup(
    @Caller() caller: SessionDto,
    @Body() { group }: GroupChoiceDto,
    @Req() request: Request,
  ): Promise<SessionDto> {
    const choice = caller.choices?.find(({ name }) => name === group);
    if (!choice) {
      throw new PgmusterError('FORBIDDEN', 'that is not a group that you can act as', {
        hint: 'Choose one of your own groups that has a role. A token has no groups.',
      });
    }
    await this.sessions.chooseGroup(request, group);
    return { ...caller, role: choice.role, selector: choice.selector, group };
  }

  @Delete()
  @HttpCode(204)
  @ApiOperation({ summary: 'Sign out' })
  close(@Req() request: Request, @Res({ passthrough: true }) response: Response): Promise<void> {
    return this.sessions.close(request, response);
  }
}
