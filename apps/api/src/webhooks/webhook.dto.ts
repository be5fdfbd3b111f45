import { ApiProperty } from '@nestjs/swagger';
import { IsString } from 'class-validator';

import { Choice, Flag, LABELS_SCHEMA, Labels, Name } from '../http/fields.js';
import { PageOf } from '../http/paging.js';
import { WEBHOOK_FORMATS, type WebhookFormat } from './address.js';
import { EVENT_TYPES, type EventType } from './event.js';

const DELIVERY_STATES = ['waiting', 'failing', 'parked', 'sent', 'dropped', 'failed'] as const;
export type DeliveryState = (typeof DELIVERY_STATES)[number];

const TIME_OR_NULL = { type: String, format: 'date-time', nullable: true } as const;

export class WebhookRequestDto {
  @Name('', { required: true })
  name!: string;

  @ApiProperty({
    description:
      'An http or https URL, `mailto:ADDRESS`, `pagerduty:KEY` or `pagerduty:KEY?url=URL`. No reply shows a key, or more of a URL than its origin.',
  })
  @IsString()
  url!: string;

  @Choice(WEBHOOK_FORMATS, 'By default the one that `url` names, and `json` for a URL.')
  format?: WebhookFormat;

  @Labels('It hears only of the clusters with these labels. Without any, of the server too.')
  selector?: Record<string, string>;

  @Flag('Also send what is wrong already. Otherwise its first event comes with the next change.')
  sendOpen?: boolean;
}

export class WebhookDto {
  @ApiProperty()
  name!: string;

  @ApiProperty({ description: 'Of its URL. For mail, `mailto:ADDRESS`.' })
  origin!: string;

  @ApiProperty({ enum: WEBHOOK_FORMATS })
  format!: WebhookFormat;

  @ApiProperty({
    type: String,
    nullable: true,
    description: 'Why the last attempt failed, if it did.',
  })
  lastError!: string | null;

  @ApiProperty(LABELS_SCHEMA)
  selector!: Record<string, string>;

  @ApiProperty({ type: 'integer', description: 'How many clusters the selector matches.' })
  clusters!: number;

  @ApiProperty({
    type: [String],
    description: 'The clusters, or `(server)`, whose recovery it has yet to be told of.',
  })
  openAlerts!: string[];

  @ApiProperty({ type: 'integer', description: 'How many events it has yet to take.' })
  waiting!: number;

  @ApiProperty({ ...TIME_OR_NULL, description: 'When it last took an event or a test.' })
  lastSentAt!: string | null;
}

export class NewWebhookDto extends WebhookDto {
  @ApiProperty({
    description: 'The key of its signatures, shown only this once. Mail and PagerDuty have none.',
  })
  secret!: string;
}

export class WebhookPageDto extends PageOf(WebhookDto) {
  @ApiProperty({
    type: [String],
    description: 'The clusters, or `(server)`, that no webhook hears of.',
  })
  unheard!: string[];

  @ApiProperty({ description: 'Whether the server has an SMTP server to send mail through.' })
  canMail!: boolean;
}

export class DeliveryDto {
  @ApiProperty({ description: 'Its `webhook-id`, and the first part of its Message-ID.' })
  id!: string;

  @ApiProperty({ enum: EVENT_TYPES })
  type!: EventType;

  @ApiProperty({ type: String, nullable: true })
  cluster!: string | null;

  @ApiProperty()
  summary!: string;

  @ApiProperty({
    enum: DELIVERY_STATES,
    description:
      'After a day of failing it is `parked`, or `dropped` if a later event takes its place. Only a test is `failed`.',
  })
  state!: DeliveryState;

  @ApiProperty({ type: 'integer' })
  attempts!: number;

  @ApiProperty({ type: String, nullable: true, description: 'Why the last attempt failed.' })
  error!: string | null;

  @ApiProperty({ format: 'date-time' })
  createdAt!: string;

  @ApiProperty({ ...TIME_OR_NULL, description: 'When one that has failed is tried again.' })
  nextAt!: string | null;

  @ApiProperty(TIME_OR_NULL)
  endedAt!: string | null;
}

export class DeliveryPageDto extends PageOf(DeliveryDto) {}
