import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { Transform, Type } from 'class-transformer';
import { IsInt, Matches, Max, Min } from 'class-validator';

import {
  EVENT_GROUPINGS,
  EVENT_KINDS,
  type EventGrouping,
  type EventKind,
  type WalEvent,
} from '#catalog/event';
import { EVENT_CURSOR } from '#catalog/event-pages';
import {
  ROW_KINDS,
  type Burst,
  type RowKind,
  type TableTotal,
  type TransactionTotal,
} from '#catalog/event-totals';

import { Choice, Limit, Text, Texts } from '../http/fields.js';
import { Optional } from '../http/validation.js';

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

  @Limit('After a pg_upgrade. The default is the generation of `until`, or the current one.')
  @Type(() => Number)
  generation?: number;

  @Texts(
    'All that these transactions did, however little. It takes no `since`, `until` or `minRows`.',
  )
  @Transform(({ value }: { value: unknown }) =>
    typeof value === 'string' ? value.split(',') : value,
  )
  xid?: string[];

  @Choice(EVENT_GROUPINGS, 'Answer with totals in `transactions` or `tables`, and with no `items`.')
  by?: EventGrouping;

  @ApiPropertyOptional({ type: 'integer', minimum: 1, maximum: 1000, default: 1000 })
  @Optional()
  @Type(() => Number)
  @Max(1000)
  @Min(1)
  @IsInt()
  limit?: number;

  @ApiPropertyOptional({ description: 'The `nextCursor` of the page before.' })
  @Optional()
  @Matches(EVENT_CURSOR, { message: 'cursor must be the nextCursor of an earlier page' })
  cursor?: string;
}

export class EventDto implements WalEvent {
  @ApiProperty({ format: 'date-time', description: 'Of its commit.' }) time!: string;
  @ApiProperty({ enum: EVENT_KINDS }) kind!: EventKind;
  @ApiProperty({ type: String, nullable: true }) database!: string | null;
  @ApiProperty({ type: String, nullable: true, description: '`schema.name`, quoted as SQL needs.' })
  table!: string | null;
  @ApiProperty({
    type: Number,
    nullable: true,
    description: 'Of an insert, a delete or an update.',
  })
  rows!: number | null;
  @ApiPropertyOptional({
    type: Boolean,
    description: 'It began before the WAL that is kept, and may have changed more rows.',
  })
  atLeast?: true;
  @ApiPropertyOptional({
    description: 'About how many rows a small table had, if nearly all were hit.',
  })
  tableRows?: number;
  @ApiProperty({ type: Number, nullable: true, description: "For a target's `before`." })
  xid!: number | null;
  @ApiPropertyOptional({ description: 'Set after a pg_upgrade. Give it beside `xid` or `lsn`.' })
  generation?: number;
  @ApiProperty() lsn!: string;
  @ApiProperty() timeline!: number;
  @ApiPropertyOptional({ description: 'Of a restore point, or of a dropped column or schema.' })
  name?: string;
}

export class TransactionTotalDto implements TransactionTotal {
  @ApiProperty({ format: 'date-time', description: 'Of its commit.' }) time!: string;
  @ApiProperty() xid!: number;
  @ApiProperty({ type: String, nullable: true }) database!: string | null;
  @ApiProperty() lsn!: string;
  @ApiProperty() timeline!: number;
  @ApiProperty({ description: 'How many tables its events name.' }) tables!: number;
  @ApiProperty({ description: "The sum of its events' rows." }) rows!: number;
  @ApiProperty({ type: [EventDto] }) events!: EventDto[];
}

export class BurstDto implements Burst {
  @ApiProperty({ format: 'date-time', description: 'The first commit.' }) since!: string;
  @ApiProperty({ format: 'date-time', description: 'The last commit.' }) until!: string;
  @ApiProperty() rows!: number;
  @ApiProperty() transactions!: number;
}

export class TableTotalDto extends BurstDto implements TableTotal {
  @ApiProperty() database!: string;
  @ApiProperty({ description: '`schema.name`, quoted as SQL needs.' }) table!: string;
  @ApiProperty({ enum: ROW_KINDS }) kind!: RowKind;
  @ApiProperty({ type: [Number], description: 'The rows in equal steps from `seriesSince` on.' })
  series!: number[];
  @ApiProperty({ format: 'date-time' }) seriesSince!: string;
  @ApiProperty() stepSeconds!: number;
  @ApiProperty({
    type: BurstDto,
    nullable: true,
    description:
      "When many transactions changed rows far faster than otherwise. Its times are a revert's `since` and `until`.",
  })
  storm!: BurstDto | null;
}

export class EventListDto {
  @ApiProperty({ type: [EventDto], description: 'Newest first.' })
  items!: EventDto[];
  @ApiPropertyOptional({
    type: [TransactionTotalDto],
    description: 'With `by=transaction`; newest first.',
  })
  transactions?: TransactionTotalDto[];
  @ApiPropertyOptional({ type: [TableTotalDto], description: 'With `by=table`; storms first.' })
  tables?: TableTotalDto[];
  @ApiProperty({
    type: String,
    nullable: true,
    description: 'Null on the last page, and from an agent of version 0.2.0.',
  })
  nextCursor!: string | null;
  @ApiProperty({ description: 'How many more there are. `cursor` or `until` leads to them.' })
  older!: number;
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
