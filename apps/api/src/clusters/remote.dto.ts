import { ApiProperty } from '@nestjs/swagger';

import {
  REMOTE_LACKS,
  REMOTE_STATES,
  type RemoteServerStatus,
  type RemoteStatus,
} from '#catalog/remote-status';

export class RemoteServerDto implements RemoteServerStatus {
  @ApiProperty({ example: 'db-1.internal:5432' })
  address!: string;

  @ApiProperty({
    enum: REMOTE_STATES,
    description: 'One that is `refusing` runs, and does not let the agent in.',
  })
  state!: RemoteServerStatus['state'];

  @ApiProperty({ type: Number, nullable: true })
  timeline!: number | null;

  @ApiProperty({
    type: String,
    nullable: true,
    description: 'Why it does not answer, or why a standby is none to back up from.',
  })
  problem!: string | null;
}

export class RemoteLackDto {
  @ApiProperty({ enum: REMOTE_LACKS }) kind!: (typeof REMOTE_LACKS)[number];
  @ApiProperty() message!: string;
  @ApiProperty() hint!: string;
}

export class RemoteDto implements RemoteStatus {
  @ApiProperty({ type: [RemoteServerDto], description: "The hosts in the agent's file." })
  servers!: RemoteServerDto[];

  @ApiProperty({ type: RemoteLackDto, nullable: true, description: 'Why none of them is used.' })
  lack!: RemoteLackDto | null;
}
