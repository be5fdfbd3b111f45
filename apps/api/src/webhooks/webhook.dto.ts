import { ApiProperty } from '@nestjs/swagger';

import type { Selector } from '#common/selector';

import type { HealthDto } from '../clusters/health.dto.js';
import { Choice, Name, Satisfies } from '../http/fields.js';
import { PageOf } from '../http/paging.js';

const WEBHOOK_FORMATS = ['json', 'slack'] as const;
export type WebhookFormat = (typeof WEBHOOK_FORMATS)[number];

export interface WebhookEvent {
  /** `cluster.removed` says that no agent serves it any longer, and ends its open alert. */
  readonly type: 'cluster.unhealthy' | 'cluster.recovered' | 'cluster.removed';
  readonly timestamp: string;
  readonly data: {
    readonly cluster: string;
    readonly labels: Selector;
    readonly health: HealthDto;
  };
}

function isWebUrl(value: unknown): boolean {
  const url =
    typeof value === 'string' && /^[\x21-\x7e]{1,2000}$/.test(value) ? URL.parse(value) : null;
  return url !== null && /^https?:$/.test(url.protocol) && url.username + url.password === '';
}

export class WebhookRequestDto {
  @Name('', { required: true })
  name!: string;

  @ApiProperty({ description: 'No reply shows more of it than its origin.' })
  @Satisfies(isWebUrl, 'an http or https URL without a user name')
  url!: string;

  @Choice(WEBHOOK_FORMATS, '`json` by default.')
  format?: WebhookFormat;
}

export class WebhookDto {
  @ApiProperty()
  name!: string;

  @ApiProperty()
  origin!: string;

  @ApiProperty({ enum: WEBHOOK_FORMATS })
  format!: WebhookFormat;

  @ApiProperty({
    type: String,
    nullable: true,
    description: 'Why the last attempt failed, if it did.',
  })
  lastError!: string | null;
}

export class NewWebhookDto extends WebhookDto {
  @ApiProperty({ description: 'The key of its signatures, shown only this once.' })
  secret!: string;
}

export class WebhookPageDto extends PageOf(WebhookDto) {}
