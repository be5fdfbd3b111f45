import { ApiProperty } from '@nestjs/swagger';

import type { Copy } from '#workflows/reports';

import { PageOf } from '../http/paging.js';

export class CopyDto implements Copy {
  @ApiProperty({ description: 'That of the workflow that made it.' }) id!: string;
  @ApiProperty() cluster!: string;
  @ApiProperty() agent!: string;
  @ApiProperty() host!: string;
  @ApiProperty() pgdata!: string;
  @ApiProperty() port!: number;
  @ApiProperty({ description: 'As it was restored.' }) bytes!: number;
  @ApiProperty() target!: string;
  @ApiProperty({ format: 'date-time' }) createdAt!: string;
  @ApiProperty() ageSeconds!: number;
  @ApiProperty({ description: 'When its agent was last heard from.' }) running!: boolean;
}

export class CopyPageDto extends PageOf(CopyDto) {}
