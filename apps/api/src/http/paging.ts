import type { Type as Class } from '@nestjs/common';
import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { Type } from 'class-transformer';
import { IsInt, Matches, Max, Min } from 'class-validator';

import { invalidRequest } from './problem.js';
import { Optional } from './validation.js';

export class PageQuery {
  @ApiPropertyOptional({ type: 'integer', minimum: 1, maximum: 1000, default: 100 })
  @Type(() => Number)
  @Max(1000)
  @Min(1)
  @IsInt()
  limit: number = 100;

  @ApiPropertyOptional({ description: 'The `nextCursor` of the page before.' })
  @Optional()
  @Matches(/^[\w.-]{1,100}$/, { message: 'cursor must be the nextCursor of an earlier page' })
  cursor?: string;
}

export interface Page<T> {
  readonly items: T[];
  readonly nextCursor: string | null;
}

/** The base of a page's DTO, for the OpenAPI document. */
export function PageOf<T>(item: Class<T>): Class<Page<T>> {
  class PageDto implements Page<T> {
    @ApiProperty({ type: [item] })
    items!: T[];

    @ApiProperty({ type: String, nullable: true, description: 'Null on the last page.' })
    nextCursor!: string | null;
  }
  return PageDto;
}

/** `rows` were read with a limit one higher than the page's, which tells whether more follow. */
export function toPage<Row, T>(
  rows: Row[],
  { limit }: PageQuery,
  cursorOf: (row: Row) => string,
  toItem: (row: Row) => T,
): Page<T> {
  const shown = rows.slice(0, limit);
  return {
    items: shown.map(toItem),
    nextCursor: rows.length > limit ? cursorOf(shown.at(-1)!) : null,
  };
}

/** The cursor of a list that goes by a number. */
export function sequenceCursor({ cursor }: Pick<PageQuery, 'cursor'>): string | undefined {
  if (cursor === undefined || /^\d{1,18}$/.test(cursor)) return cursor;
  throw invalidRequest('cursor must be the nextCursor of an earlier page');
}
