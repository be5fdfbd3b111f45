/** Prints the OpenAPI document with no database and no queue. The dashboard's types are made from it. */
import 'reflect-metadata';

import { NestFactory } from '@nestjs/core';

import { rootModule } from './app.js';
import type { Foundation } from './foundation.module.js';
import { describeApi } from './http/openapi.js';

// In a preview Nest builds no provider, so none of them misses its foundation.
const hollow = { queue: { options: {} }, database: {} } as Foundation;
const app = await NestFactory.create(rootModule(hollow), { preview: true, logger: ['error'] });
console.log(JSON.stringify(describeApi(app), null, 2));
