import { applyDecorators } from '@nestjs/common';
import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { Transform } from 'class-transformer';

import type { RetentionPolicy } from '#catalog/retention-policy';

import { Flag } from '../http/fields.js';
import { DecisionDto } from '../workflows/result.dto.js';

function QueryFlag(description: string): PropertyDecorator {
  return applyDecorators(
    Flag(description),
    Transform(({ value }: { value: unknown }) =>
      value === 'true' || value === 'false' ? value === 'true' : value,
    ),
  );
}

export class DeletionQuery {
  @QueryFlag('Also the backups that depend on it: all of them, or none.')
  withDependents?: boolean;
}

export class LimitsInForceDto implements RetentionPolicy {
  @ApiPropertyOptional() generations?: number;
  @ApiPropertyOptional() days?: number;
  @ApiPropertyOptional() walDays?: number;
  @ApiPropertyOptional() daily?: number;
  @ApiPropertyOptional() weekly?: number;
  @ApiPropertyOptional() monthly?: number;
  @ApiPropertyOptional() yearly?: number;
}

export class RetentionLookDto {
  @ApiProperty({ description: "The policy's, over the agent file's and the repository's." })
  limits!: LimitsInForceDto;

  @ApiProperty({ type: [DecisionDto], description: 'Newest first.' }) decisions!: DecisionDto[];
  @ApiProperty() expiredWalFiles!: number;
}

export class DeletionLookDto {
  @ApiProperty({
    type: [DecisionDto],
    description: 'Of the backup and, if asked for, of those that depend on it. Newest first.',
  })
  decisions!: DecisionDto[];
}

export class PendingLookDto {
  @ApiProperty({ description: 'The agent that is still reading the repository.' })
  waitingFor!: string;
}
