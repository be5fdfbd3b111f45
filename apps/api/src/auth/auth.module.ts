import { Module } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';

import { AuditModule } from '../audit/audit.module.js';
import { Authenticator } from './authenticator.js';
import { SessionController } from './session.controller.js';
import { SessionsService } from './sessions.service.js';
import { TokenGuard } from './token.guard.js';
import { TokensController } from './tokens.controller.js';
import { TokensService } from './tokens.service.js';

@Module({
  imports: [AuditModule],
  controllers: [SessionController, TokensController],
  providers: [
    TokensService,
    SessionsService,
    Authenticator,
    { provide: APP_GUARD, useClass: TokenGuard },
  ],
  exports: [Authenticator, SessionsService, TokensService],
})
export class AuthModule {}
