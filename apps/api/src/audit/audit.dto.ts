import { ApiProperty } from '@nestjs/swagger';
import { Matches } from 'class-validator';

import { Choice, Text } from '../http/fields.js';
import { PageOf } from '../http/paging.js';
import { DatedPageQuery } from '../http/period.js';
import { AUDIT_KINDS, type AuditKind } from './actions.js';
import { AUDIT_OUTCOMES, type AuditOutcome } from './sentence.js';

export class AuditEntryDto {
  @ApiProperty()
  id!: string;

  @ApiProperty({ format: 'date-time' })
  at!: string;

  @ApiProperty({ description: 'The name of the token.' })
  actor!: string;

  @ApiProperty({ example: 'alice revoked the token ci.' })
  sentence!: string;

  @ApiProperty({ type: String, enum: AUDIT_KINDS, nullable: true })
  kind!: AuditKind | null;

  @ApiProperty({ enum: AUDIT_OUTCOMES, description: '`accepted` has started a workflow.' })
  outcome!: AuditOutcome;

  @ApiProperty()
  address!: string;

  @ApiProperty()
  method!: string;

  @ApiProperty()
  path!: string;

  @ApiProperty({ type: Object, description: 'Of a DELETE, the parameters of its query.' })
  body!: object;

  @ApiProperty({
    type: Number,
    nullable: true,
    description: 'Of the reply. Null if there was none.',
  })
  status!: number | null;
}

export class AuditQuery extends DatedPageQuery {
  @Choice(AUDIT_KINDS)
  kind?: AuditKind;

  @Text('Only the entries whose actor has this in its name, in any case.')
  @Matches(/^\P{Cc}*$/u, { message: 'actor must be one line' })
  actor?: string;
}

export class AuditPageDto extends PageOf(AuditEntryDto) {}
