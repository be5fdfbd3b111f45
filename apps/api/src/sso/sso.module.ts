import { Module } from '@nestjs/common';

import { AuditModule } from '../audit/audit.module.js';
import { AuthModule } from '../auth/auth.module.js';
import { GroupsController } from './groups.controller.js';
import { PeopleController } from './people.controller.js';
import { Provider } from './provider.js';
import { SignInController } from './sign-in.controller.js';

@Module({
  imports: [AuditModule, AuthModule],
  controllers: [SignInController, GroupsController, PeopleController],
  providers: [Provider],
})
export class SsoModule {}
