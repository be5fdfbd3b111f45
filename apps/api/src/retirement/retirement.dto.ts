import { ApiProperty } from '@nestjs/swagger';
import { Matches } from 'class-validator';

import { HealthReasonDto } from '../clusters/health.dto.js';
import { Text } from '../http/fields.js';

export class RetireRequestDto {
  @Text('Why it is retired.')
  @Matches(/^\P{Cc}*$/u, { message: 'note must be one line' })
  note?: string;
}

export class RetirementDto {
  @ApiProperty({ format: 'date-time' }) at!: string;
  @ApiProperty() by!: string;
  @ApiProperty() note!: string;

  @ApiProperty({ description: 'Whether its policy has a `retention` schedule.' })
  backupsExpire!: boolean;

  @ApiProperty({
    description: 'Whether a primary of it still runs, though nothing backs it up.',
  })
  stillRuns!: boolean;

  @ApiProperty({
    type: [HealthReasonDto],
    description: 'What threatens its backups or their expiry. None of it raises an alert.',
  })
  findings!: HealthReasonDto[];
}
