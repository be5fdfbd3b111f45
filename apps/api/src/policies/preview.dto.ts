import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';

import { TASKS, type Task } from '#workflows/workflows';

import { Satisfies } from '../http/fields.js';
import { CRON_RULE, isCron } from './cron.js';
import { PolicyDto, TimeZone } from './policy.dto.js';

export class ScheduleQuery {
  @ApiProperty({ example: '0 2 * * *' })
  @Satisfies(isCron, CRON_RULE)
  cron!: string;

  @TimeZone()
  timezone?: string;
}

export class SchedulePreviewDto {
  @ApiProperty() cron!: string;
  @ApiProperty() timezone!: string;

  @ApiProperty({
    type: [String],
    description: 'Its next five ticks. Each cluster starts at its own offset after them.',
  })
  nextRuns!: string[];

  @ApiPropertyOptional({ description: 'Why it may not be what was meant.' })
  warning?: string;
}

export class TaskPreviewDto extends SchedulePreviewDto {
  @ApiProperty({ enum: TASKS }) task!: Task;
}

export class GovernedClusterDto {
  @ApiProperty() name!: string;

  @ApiProperty({
    type: String,
    nullable: true,
    description: 'The policy that would govern it if this one were removed.',
  })
  fallback!: string | null;
}

export class PolicyPreviewDto {
  @ApiProperty() policy!: PolicyDto;

  @ApiProperty({ description: 'Send it with a change, which is then refused if it is outdated.' })
  revision!: string;

  @ApiProperty({ type: [TaskPreviewDto] }) schedules!: TaskPreviewDto[];

  @ApiProperty({ type: [GovernedClusterDto], description: 'Those that the token may see.' })
  clusters!: GovernedClusterDto[];

  @ApiProperty({ type: [String], description: 'What may not be as it was meant.' })
  warnings!: string[];
}
