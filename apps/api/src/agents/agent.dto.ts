import { ApiProperty } from '@nestjs/swagger';

import { PageOf } from '../http/paging.js';

export class AgentDto {
  @ApiProperty()
  name!: string;

  @ApiProperty()
  host!: string;

  @ApiProperty()
  version!: string;

  @ApiProperty({ description: 'Whether it has reported in the last 30 seconds.' })
  online!: boolean;

  @ApiProperty({ format: 'date-time' })
  lastSeenAt!: string;

  @ApiProperty({ type: [String] })
  clusters!: string[];
}

export class AgentPageDto extends PageOf(AgentDto) {}
