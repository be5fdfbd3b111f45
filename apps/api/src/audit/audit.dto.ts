import { ApiProperty } from '@nestjs/swagger';

import { PageOf } from '../http/paging.js';

export class AuditEntryDto {
  @ApiProperty()
  id!: string;

  @ApiProperty({ format: 'date-time' })
  at!: string;

  @ApiProperty({ description: 'The name of the token.' })
  actor!: string;

  @ApiProperty()
  address!: string;

  @ApiProperty()
  method!: string;

  @ApiProperty()
  path!: string;

  @ApiProperty({ type: Object })
  body!: object;

  @ApiProperty({
    type: Number,
    nullable: true,
    description: 'Of the reply. Null if there was none.',
  })
  status!: number | null;
}

export class AuditPageDto extends PageOf(AuditEntryDto) {}
