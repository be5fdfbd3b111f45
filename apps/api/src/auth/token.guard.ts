import {
  Injectable,
  SetMetadata,
  applyDecorators,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { ApiSecurity } from '@nestjs/swagger';
import type { Request } from 'express';

import { PgmusterError } from '#common/errors';

import { TokensService } from './tokens.service.js';

const PUBLIC = Symbol('public route');

/** Every route needs a token unless it has this. */
export function Public(): MethodDecorator {
  return applyDecorators(SetMetadata(PUBLIC, true), ApiSecurity({}));
}

@Injectable()
export class TokenGuard implements CanActivate {
  constructor(
    private readonly reflector: Reflector,
    private readonly tokens: TokensService,
  ) {}

  async canActivate(context: ExecutionContext): Promise<boolean> {
    if (this.reflector.get<boolean | undefined>(PUBLIC, context.getHandler())) return true;

    const { authorization = '' } = context.switchToHttp().getRequest<Request>().headers;
    const token = /^Bearer +(\S+)$/i.exec(authorization)?.[1];
    if (token !== undefined && (await this.tokens.isValid(token))) return true;

    throw new PgmusterError(
      'UNAUTHORIZED',
      token === undefined ? 'this route needs a token' : 'the token is not valid',
      {
        hint: 'Send "Authorization: Bearer TOKEN", with PGMUSTER_ADMIN_TOKEN or the token that the first start printed.',
      },
    );
  }
}
