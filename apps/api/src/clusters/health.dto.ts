import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';

import {
  HEALTH_CODES,
  HEALTH_STATUSES,
  type Health,
  type HealthCode,
  type HealthReason,
  type HealthStatus,
} from '#catalog/health/reason';

export class HealthReasonDto implements HealthReason {
  @ApiProperty({ enum: HEALTH_CODES })
  code!: HealthCode;

  @ApiProperty({ enum: ['critical', 'warning'] })
  severity!: HealthReason['severity'];

  @ApiProperty()
  message!: string;

  @ApiProperty()
  hint!: string;

  @ApiPropertyOptional({
    description:
      "Tells one failure from the next of the same code: a workflow's id, backups, a segment or agents.",
  })
  about?: string;
}

export class HealthDto implements Health {
  @ApiProperty({ enum: HEALTH_STATUSES })
  status!: HealthStatus;

  @ApiProperty({ type: [HealthReasonDto], description: 'The worst first.' })
  reasons!: HealthReasonDto[];
}
