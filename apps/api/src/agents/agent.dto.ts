import { ApiProperty } from '@nestjs/swagger';

import { PageOf } from '../http/paging.js';
import { ReadsDto } from '../upgrades/upgrade.dto.js';

export class AgentDto {
  @ApiProperty()
  name!: string;

  @ApiProperty()
  host!: string;

  @ApiProperty()
  version!: string;

  @ApiProperty({
    type: ReadsDto,
    nullable: true,
    description:
      'The repositories that it can open. Null from an agent up to 0.2.0, which reads format 1.',
  })
  reads!: ReadsDto | null;

  @ApiProperty({ description: 'Whether it has reported in the last 30 seconds.' })
  online!: boolean;

  @ApiProperty({ format: 'date-time' })
  lastSeenAt!: string;

  @ApiProperty({ type: [String] })
  clusters!: string[];

  @ApiProperty({ description: 'Whether it has joined with an invitation, and signs its reports.' })
  signed!: boolean;

  @ApiProperty({ type: [String], description: 'Clusters in its file that it may not serve.' })
  refusedClusters!: string[];
}

export class AgentPageDto extends PageOf(AgentDto) {}
