import { Controller, Delete, Get, HttpCode, Post, Req, Res } from '@nestjs/common';
import { ApiCreatedResponse, ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';
import type { Request, Response } from 'express';

import { invalidRequest } from '../http/problem.js';
import { bearerOf } from './authenticator.js';
import { Caller, Needs, type Principal } from './caller.js';
import { SessionsService } from './sessions.service.js';
import { PrincipalDto } from './token.dto.js';

@ApiTags('access')
@Controller('v1/session')
@Needs('viewer')
export class SessionController {
  constructor(private readonly sessions: SessionsService) {}

  @Get()
  @ApiOperation({ summary: "The caller's name, role and selector" })
  @ApiOkResponse({ type: PrincipalDto })
  get(@Caller() caller: Principal): PrincipalDto {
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
    await this.sessions.open(token, request, response);
    return caller;
  }

  @Delete()
  @HttpCode(204)
  @ApiOperation({ summary: 'Sign out' })
  close(@Req() request: Request, @Res({ passthrough: true }) response: Response): Promise<void> {
    return this.sessions.close(request, response);
  }
}
