import { Module } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';

import { TokenGuard } from './token.guard.js';
import { TokensService } from './tokens.service.js';

@Module({ providers: [TokensService, { provide: APP_GUARD, useClass: TokenGuard }] })
export class AuthModule {}
