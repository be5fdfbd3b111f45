import type { INestApplication } from '@nestjs/common';
import { DocumentBuilder, SwaggerModule, getSchemaPath, type OpenAPIObject } from '@nestjs/swagger';

import { productVersion } from '#common/installation';

import { ProblemDto } from './problem.js';

export function describeApi(app: INestApplication): OpenAPIObject {
  const base = new DocumentBuilder()
    .setTitle('pgmuster')
    .setDescription(
      'Physical backups and point-in-time restores for a fleet of PostgreSQL clusters.',
    )
    .setVersion(productVersion())
    .addBearerAuth({ type: 'http', scheme: 'bearer', bearerFormat: 'token' })
    .addSecurityRequirements('bearer')
    .addGlobalResponse({
      status: 'default',
      description: 'An error, with a code, the facts and a hint.',
      content: { 'application/problem+json': { schema: { $ref: getSchemaPath(ProblemDto) } } },
    })
    .build();

  return SwaggerModule.createDocument(app, base, { extraModels: [ProblemDto] });
}

export function serveOpenApi(app: INestApplication): void {
  SwaggerModule.setup('docs', app, describeApi(app), {
    jsonDocumentUrl: 'openapi.json',
    raw: ['json'],
    customSiteTitle: 'pgmuster API',
    swaggerOptions: { validatorUrl: null },
  });
}
