import { ApiProperty } from '@nestjs/swagger';

import {
  HEALTH_CODES,
  HEALTH_STATUSES,
  type Health,
  type HealthCode,
  type HealthReason,
  type HealthStatus,
} from '#catalog/health/judge';

export class HealthReasonDto implements HealthReason {
  @ApiProperty({ enum: HEALTH_CODES })
  code!: HealthCode;

  @ApiProperty({ enum: ['critical', 'warning'] })
  severity!: Exclude<HealthStatus, 'ok'>;

  @ApiProperty()
  message!: string;

  @ApiProperty()
  hint!: string;
}

export class HealthDto implements Health {
  @ApiProperty({ enum: HEALTH_STATUSES })
  status!: HealthStatus;

  @ApiProperty({ type: [HealthReasonDto], description: 'The worst first.' })
  reasons!: HealthReasonDto[];
}
