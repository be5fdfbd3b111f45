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

import { Needs } from '../auth/caller.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { NAME_PIPE } from '../http/fields.js';
import { PageQuery } from '../http/paging.js';
import { Courier } from './courier.js';
import { Deliveries } from './deliveries.js';
import { Sender } from './sender.js';
import {
  DeliveryDto,
  DeliveryPageDto,
  NewWebhookDto,
  WebhookPageDto,
  WebhookRequestDto,
} from './webhook.dto.js';
import { WebhooksService } from './webhooks.service.js';

@ApiTags('monitoring')
@Controller('v1/webhooks')
@Needs('fleet admin')
class WebhooksController {
  constructor(
    private readonly webhooks: WebhooksService,
    private readonly deliveries: Deliveries,
  ) {}

  @Get()
  @ApiOperation({ summary: 'List the webhooks, by name' })
  @ApiOkResponse({ type: WebhookPageDto })
  list(@Query() query: PageQuery): Promise<WebhookPageDto> {
    return this.webhooks.list(query);
  }

  @Post()
  @ApiOperation({ summary: "Add a webhook, which is told when a cluster's health changes" })
  @ApiCreatedResponse({ type: NewWebhookDto })
  create(@Body() body: WebhookRequestDto): Promise<NewWebhookDto> {
    return this.webhooks.create(body);
  }

  @Delete(':name')
  @HttpCode(204)
  @ApiOperation({ summary: 'Remove a webhook' })
  remove(@Param('name', NAME_PIPE) name: string): Promise<void> {
    return this.webhooks.remove(name);
  }

  @Post(':name/test')
  @HttpCode(200)
  @ApiOperation({ summary: 'Send a test now, and fail with DELIVERY_FAILED unless it is taken' })
  @ApiOkResponse({ type: DeliveryDto })
  test(@Param('name', NAME_PIPE) name: string): Promise<DeliveryDto> {
    return this.webhooks.test(name);
  }

  @Get(':name/deliveries')
  @ApiOperation({ summary: 'List the events that wait and the last 100 that have ended' })
  @ApiOkResponse({ type: DeliveryPageDto })
  async listDeliveries(
    @Param('name', NAME_PIPE) name: string,
    @Query() query: PageQuery,
  ): Promise<DeliveryPageDto> {
    return this.deliveries.list((await this.webhooks.row(name)).name, query);
  }
}

@Module({
  imports: [ClustersModule],
  controllers: [WebhooksController],
  providers: [WebhooksService, Courier, Sender, Deliveries],
})
export class WebhooksModule {}
