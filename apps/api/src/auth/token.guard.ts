import { Injectable, type CanActivate, type ExecutionContext } from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import type { Request, Response } from 'express';

import { AuditService } from '../audit/audit.service.js';
import { Authenticator, isRead } from './authenticator.js';
import { ACCESS, assertMay, type Need } from './caller.js';

/** Every route passes here, so none is open or unaudited by omission. */
@Injectable()
export class TokenGuard implements CanActivate {
  constructor(
    private readonly reflector: Reflector,
    private readonly authenticator: Authenticator,
    private readonly audit: AuditService,
  ) {}

  async canActivate(context: ExecutionContext): Promise<boolean> {
    const need = this.reflector.getAllAndOverride<Need | 'nothing' | undefined>(ACCESS, [
      context.getHandler(),
      context.getClass(),
    ]);
    if (need === 'nothing') return true;

    const [request, response] = context.getArgs<[Request, Response]>();
    const caller = await this.authenticator.identify(request);
    response.locals['caller'] = caller;
    if (!isRead(request)) await this.audit.record(caller, request, response);
    assertMay(caller, need ?? (isRead(request) ? 'viewer' : 'admin'));
    return true;
  }
}
