import { ApiProperty } from '@nestjs/swagger';

import type { Refresh } from '#catalog/refresh';
import type { NamedCopy } from '#workflows/copy-site';

import { Name } from '../http/fields.js';

/** It has no directory, port or target, so it can only mean what an agent's file says. */
export class RefreshRequestDto {
  @Name("The copy's name in an agent's file. Without it, all the cluster's named copies are meant.")
  copy?: string;

  @Name('Only the copies of this agent.')
  agent?: string;
}

export class RefreshDto implements Refresh {
  @ApiProperty() workflowId!: string;
  @ApiProperty({ format: 'date-time' }) refreshedAt!: string;
  @ApiProperty({
    type: String,
    format: 'date-time',
    nullable: true,
    description: "The cluster's last commit that it has. Null if none came after the backup.",
  })
  lastCommit!: string | null;
  @ApiProperty({ description: 'As it was restored.' }) bytes!: number;
  @ApiProperty() port!: number;
  @ApiProperty({ description: 'A script ran on it before it opened.' }) ranScript!: boolean;
}

export class FailedRefreshDto {
  @ApiProperty() workflowId!: string;
  @ApiProperty({ format: 'date-time' }) finishedAt!: string;
  @ApiProperty() message!: string;
  @ApiProperty() hint!: string;
}

export class NamedCopyDto implements NamedCopy {
  @ApiProperty() name!: string;
  @ApiProperty() agent!: string;
  @ApiProperty() host!: string;
  @ApiProperty() directory!: string;
  @ApiProperty() port!: number;
  @ApiProperty({ description: 'When its agent was last heard from.' }) running!: boolean;
  @ApiProperty({ type: String, nullable: true, description: 'Why its agent cannot start it.' })
  problem!: string | null;
  @ApiProperty({
    type: RefreshDto,
    nullable: true,
    description: 'The refresh that it is from. Null before the first.',
  })
  current!: RefreshDto | null;
  @ApiProperty({
    type: FailedRefreshDto,
    nullable: true,
    description: 'Its last refresh, if that has failed.',
  })
  failure!: FailedRefreshDto | null;
}
