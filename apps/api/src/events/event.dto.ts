import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { Transform, Type } from 'class-transformer';

import { EVENT_KINDS, type EventKind, type WalEvent } from '#catalog/event';

import { Limit, Text, Texts } from '../http/fields.js';

export class EventQuery {
  @Text('A time with its offset or zone, or how long ago, such as `2h`. The default is `7d`.')
  since?: string;

  @Text('A time with its offset or zone, or how long ago.')
  until?: string;

  @Text('Only the events of this database.')
  database?: string;

  @Texts('Only the events of these tables, by the names that they had then.')
  @Transform(({ value }: { value: unknown }) => (typeof value === 'string' ? [value] : value))
  table?: string[];

  @Limit('The fewest rows that make a delete or an update an event. The default is 1,000.')
  @Type(() => Number)
  minRows?: number;
}

export class EventDto implements WalEvent {
  @ApiProperty({ format: 'date-time', description: 'Of its commit.' }) time!: string;
  @ApiProperty({ enum: EVENT_KINDS }) kind!: EventKind;
  @ApiProperty({ type: String, nullable: true }) database!: string | null;
  @ApiProperty({ type: String, nullable: true, description: '`schema.name`, quoted as SQL needs.' })
  table!: string | null;
  @ApiProperty({ type: Number, nullable: true, description: 'Of a delete or an update.' })
  rows!: number | null;
  @ApiPropertyOptional({
    type: Boolean,
    description: 'It began before the WAL that is kept, and may have changed more rows.',
  })
  atLeast?: true;
  @ApiProperty({ type: Number, nullable: true, description: "For a target's `before`." })
  xid!: number | null;
  @ApiProperty() lsn!: string;
  @ApiProperty() timeline!: number;
  @ApiPropertyOptional({ description: 'Of a restore point.' }) name?: string;
}

export class EventListDto {
  @ApiProperty({ type: [EventDto], description: 'The newest 1,000, newest first.' })
  items!: EventDto[];
  @ApiProperty({ description: 'How many more there are. `until` leads to them.' }) older!: number;
  @ApiProperty({
    format: 'date-time',
    description: 'No earlier than the end of the oldest backup.',
  })
  since!: string;
  @ApiProperty({ type: [String], description: 'Where events may be missing.' }) warnings!: string[];
}

export class PendingEventsDto {
  @ApiProperty({ description: 'The id of the workflow that is reading the WAL.' })
  workflow!: string;
}
