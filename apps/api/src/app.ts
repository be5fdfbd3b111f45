import { Module, type DynamicModule } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';

import { nestLogger } from '#workflows/nest-logger';

import { AgentsModule } from './agents/agents.module.js';
import { AuthModule } from './auth/auth.module.js';
import { ChronicleModule } from './chronicle/chronicle.module.js';
import { ClustersModule } from './clusters/clusters.module.js';
import { CopiesModule } from './copies/copies.module.js';
import { EventsModule } from './events/events.module.js';
import { FoundationModule, type Foundation } from './foundation.module.js';
import { HealthModule } from './health/health.module.js';
import { serveOpenApi } from './http/openapi.js';
import { MAX_BODY_BYTES, ProblemFilter } from './http/problem.js';
import type { TlsPair } from './http/tls.js';
import { requireJsonObject, validationPipe } from './http/validation.js';
import { JoiningModule } from './joining/joining.module.js';
import { LabelsModule } from './labels/labels.module.js';
import { MonitoringModule } from './monitoring/monitoring.module.js';
import { dashboard } from './pages/dashboard.js';
import { BOARD_PATH, queueBoard } from './pages/queue-board.js';
import { securityHeaders } from './pages/security-headers.js';
import { PolicyRoutesModule } from './policies/policy-routes.module.js';
import { ReportsModule } from './reports/reports.module.js';
import { RetentionModule } from './retention/retention.module.js';
import { RetirementModule } from './retirement/retirement.module.js';
import { SchedulesModule } from './schedules/schedules.module.js';
import { SelfBackupModule } from './self-backup/self-backup.module.js';
import { ServerKeyModule } from './server-key/server-key.module.js';
import { UsageModule } from './usage/usage.module.js';
import { SsoModule } from './sso/sso.module.js';
import { WebhooksModule } from './webhooks/webhooks.module.js';
import { WorkflowsModule } from './workflows/workflows.module.js';

@Module({
  imports: [
    AuthModule,
    SsoModule,
    HealthModule,
    ServerKeyModule,
    AgentsModule,
    JoiningModule,
    ClustersModule,
    WorkflowsModule,
    EventsModule,
    CopiesModule,
    ReportsModule,
    PolicyRoutesModule,
    LabelsModule,
    RetirementModule,
    RetentionModule,
    SchedulesModule,
    WebhooksModule,
    MonitoringModule,
    SelfBackupModule,
    ChronicleModule,
    UsageModule,
  ],
})
class ApiModule {}

export function rootModule(foundation: Foundation): DynamicModule {
  return { module: ApiModule, imports: [FoundationModule.register(foundation)] };
}

export async function createApp(
  foundation: Foundation,
  tls?: TlsPair,
): Promise<NestExpressApplication> {
  const app = await NestFactory.create<NestExpressApplication>(rootModule(foundation), {
    logger: nestLogger(foundation.log),
    abortOnError: false,
    bodyParser: false,
    forceCloseConnections: true,
    httpsOptions: tls,
  });

  app.set('trust proxy', foundation.settings.trustedProxies);
  app.use(securityHeaders());
  app.use(BOARD_PATH, queueBoard(app));
  app.use(dashboard());
  // Whatever its declared type: curl -d calls a JSON body a form.
  app.useBodyParser('json', { limit: MAX_BODY_BYTES, type: () => true });
  app.use(requireJsonObject);
  app.useGlobalPipes(validationPipe());
  app.useGlobalFilters(new ProblemFilter(foundation.log));
  serveOpenApi(app);
  return app;
}
