import { ApiProperty } from '@nestjs/swagger';

import { Text } from '../http/fields.js';
import { SINCE } from '../http/period.js';

export class SpaceDto {
  @ApiProperty({ description: 'Backups, WAL and the rest together. Mirrors are not in it.' })
  totalBytes!: number;

  @ApiProperty()
  backupBytes!: number;

  @ApiProperty()
  walBytes!: number;

  @ApiProperty({ description: 'Records, indexes, settings and the reserve.' })
  otherBytes!: number;
}

class MirroredSpaceDto extends SpaceDto {
  @ApiProperty({ description: 'All that the mirrors take.' })
  mirrorBytes!: number;

  @ApiProperty({
    type: Number,
    nullable: true,
    description:
      'Of repositories and mirrors, less what was deleted. Null without an earlier day to compare with.',
  })
  growthBytes!: number | null;
}

const MEASURED_AT = {
  type: String,
  format: 'date-time',
  nullable: true,
  description: 'Null if no agent has measured it, and then its bytes count as 0.',
};

export class MirrorUsageDto extends SpaceDto {
  @ApiProperty()
  name!: string;

  @ApiProperty(MEASURED_AT)
  measuredAt!: string | null;
}

export class ClusterUsageDto extends MirroredSpaceDto {
  @ApiProperty()
  name!: string;

  @ApiProperty(MEASURED_AT)
  measuredAt!: string | null;

  @ApiProperty({ type: [MirrorUsageDto] })
  mirrors!: MirrorUsageDto[];
}

export class DayUsageDto extends MirroredSpaceDto {
  @ApiProperty({ format: 'date', description: 'In UTC. The figures are its last.' })
  day!: string;
}

export class UsageDto extends MirroredSpaceDto {
  @ApiProperty({ type: [ClusterUsageDto], description: 'By name.' })
  clusters!: ClusterUsageDto[];

  @ApiProperty({ type: [DayUsageDto], description: 'The days with a measurement, oldest first.' })
  days!: DayUsageDto[];
}

export class UsageQuery {
  @Text(`${SINCE} The default is 30d.`)
  since?: string;
}

export class FleetUsageQuery extends UsageQuery {
  @Text('Only the clusters with these labels, such as `env=prod,tier=gold`.')
  selector?: string;
}
