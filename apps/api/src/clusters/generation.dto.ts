import { ApiProperty } from '@nestjs/swagger';

import type { GenerationSummary } from '#catalog/generations';

import { TimelineDto } from './wal.dto.js';

export class GenerationDto implements GenerationSummary {
  @ApiProperty({ description: 'The first is 1, and each pg_upgrade begins the next.' })
  generation!: number;

  @ApiProperty({ description: 'Of PostgreSQL.' })
  majorVersion!: number;

  @ApiProperty()
  systemIdentifier!: string;

  @ApiProperty({
    type: String,
    format: 'date-time',
    nullable: true,
    description: 'When it last became the current one. Null for a first one that never had to.',
  })
  since!: string | null;

  @ApiProperty()
  current!: boolean;

  @ApiProperty({ type: [TimelineDto], description: 'What can be restored of it.' })
  timelines!: TimelineDto[];
}
