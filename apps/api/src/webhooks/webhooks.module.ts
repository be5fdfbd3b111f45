import { randomBytes } from 'node:crypto';

import {
  Body,
  Controller,
  Delete,
  Get,
  HttpCode,
  Module,
  Param,
  Post,
  Query,
} from '@nestjs/common';
import { ApiCreatedResponse, ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { PgmusterError } from '#common/errors';

import { Needs } from '../auth/caller.js';
import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { NAME_PIPE } from '../http/fields.js';
import { PageQuery, toPage } from '../http/paging.js';
import { notFound } from '../http/problem.js';
import { Courier, SECRET_PREFIX } from './courier.js';
import {
  NewWebhookDto,
  WebhookPageDto,
  WebhookRequestDto,
  type WebhookDto,
} from './webhook.dto.js';

@ApiTags('monitoring')
@Controller('v1/webhooks')
@Needs('fleet admin')
class WebhooksController {
  constructor(private readonly database: Database) {}

  @Get()
  @ApiOperation({ summary: 'List the webhooks, by name' })
  @ApiOkResponse({ type: WebhookPageDto })
  async list(@Query() query: PageQuery): Promise<WebhookPageDto> {
    const rows = await this.database
      .selectFrom('webhooks')
      .selectAll()
      .where('name', '>', query.cursor ?? '')
      .orderBy('name')
      .limit(query.limit + 1)
      .execute();
    return toPage(rows, query, ({ name }) => name, toDto);
  }

  @Post()
  @ApiOperation({ summary: "Add a webhook, which is told when a cluster's health changes" })
  @ApiCreatedResponse({ type: NewWebhookDto })
  async create(@Body() { name, url, format = 'json' }: WebhookRequestDto): Promise<NewWebhookDto> {
    const secret = SECRET_PREFIX + randomBytes(32).toString('base64');
    const row = await this.database
      .insertInto('webhooks')
      .values({ name, url, format, secret })
      .onConflict((conflict) => conflict.doNothing())
      .returningAll()
      .executeTakeFirst();
    if (row) return { ...toDto(row), secret };
    throw new PgmusterError('CONFLICT', `there is already a webhook "${name}"`, {
      facts: { name },
      hint: 'Remove it first, or choose another name.',
    });
  }

  @Delete(':name')
  @HttpCode(204)
  @ApiOperation({ summary: 'Remove a webhook' })
  async remove(@Param('name', NAME_PIPE) name: string): Promise<void> {
    const { numDeletedRows } = await this.database
      .deleteFrom('webhooks')
      .where('name', '=', name)
      .executeTakeFirst();
    if (numDeletedRows === 0n) throw notFound('webhook', name, '/v1/webhooks');
  }
}

function toDto({ name, url, format, lastError }: Tables['webhooks']): WebhookDto {
  return { name, origin: new URL(url).origin, format, lastError };
}

@Module({ controllers: [WebhooksController], providers: [Courier] })
export class WebhooksModule {}
