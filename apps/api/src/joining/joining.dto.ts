import { ApiProperty } from '@nestjs/swagger';
import { ArrayMaxSize, IsArray, IsString, Matches, MaxLength } from 'class-validator';

import { NAME_PATTERN, NAME_RULE } from '#workflows/names';

import { Duration, Flag, LABELS_SCHEMA, Labels, Name } from '../http/fields.js';
import { PageOf } from '../http/paging.js';

export class InviteRequestDto {
  @Name('A cluster that the host may serve beside other agents, as a further member.')
  cluster?: string;

  @Name("The agent's name. It may be that of one that has not joined yet, or is gone.")
  agent?: string;

  @Labels("Labels for the host's clusters, which its file cannot change.")
  labels?: Record<string, string>;

  @Duration('How long it is valid: 1h by default, and 24h at most.')
  expiresIn?: string;
}

export class InviteDto {
  @ApiProperty({ type: String, nullable: true }) cluster!: string | null;
  @ApiProperty({ type: String, nullable: true }) agent!: string | null;
  @ApiProperty(LABELS_SCHEMA) labels!: Record<string, string>;
  @ApiProperty({ format: 'date-time' }) expiresAt!: string;
}

export class OpenedInviteDto extends InviteDto {
  @ApiProperty({
    ...LABELS_SCHEMA,
    description: 'Those that `cluster` has now, which a further member needs too.',
  })
  clusterLabels!: Record<string, string>;
}

export const INVITE_STATES = ['waiting', 'expired', 'joined', 'arrived'] as const;
export type InviteState = (typeof INVITE_STATES)[number];

export class InviteProgressDto extends InviteDto {
  @ApiProperty({ format: 'uuid' }) id!: string;
  @ApiProperty() createdBy!: string;

  @ApiProperty({
    enum: INVITE_STATES,
    description: 'A host has `joined` when it has used it, and `arrived` once its agent reports.',
  })
  state!: InviteState;

  @ApiProperty({ type: String, nullable: true, description: 'The agent that has joined with it.' })
  usedBy!: string | null;

  @ApiProperty({ type: [String], description: 'Those that the agent serves, once it has arrived.' })
  clusters!: string[];
}

export class InvitePageDto extends PageOf(InviteProgressDto) {}

export class NewInviteDto extends InviteDto {
  @ApiProperty({ format: 'uuid', description: 'Not secret. `GET /v1/invites/{id}` follows it.' })
  id!: string;

  @ApiProperty({ description: 'Shown only this once.' })
  token!: string;
}

export class JoinRequestDto {
  @Name("The agent's name.", { required: true })
  name!: string;

  @ApiProperty({ description: 'The Ed25519 key with which it will sign its reports.' })
  @IsString()
  @MaxLength(200)
  publicKey!: string;

  @ApiProperty({ description: 'Of "join NAME TOKEN", by that key.' })
  @IsString()
  @MaxLength(200)
  signature!: string;

  @ApiProperty({ type: [String] })
  @Matches(NAME_PATTERN, { each: true, message: `$property must be names: ${NAME_RULE}` })
  @ArrayMaxSize(1000)
  @IsArray()
  clusters!: string[];

  @Flag('Only find out whether it would be refused.')
  dryRun?: boolean;
}

export class JoinedDto {
  @ApiProperty({ description: 'The value for `serverKey` in the agent file.' })
  serverKey!: string;

  @ApiProperty({ type: String, nullable: true, description: "The queue's URL; null in a dry run." })
  queue!: string | null;

  @ApiProperty({ description: "Whether that URL reaches only this agent's part of the queue." })
  confined!: boolean;

  @ApiProperty({
    ...LABELS_SCHEMA,
    description: "Those that its invitations give to the host's clusters, for the agent file.",
  })
  labels!: Record<string, string>;

  @ApiProperty({
    type: 'object',
    additionalProperties: { type: 'array', items: { type: 'number' } },
    description: 'For each of `clusters`, the repository formats that all its other agents read.',
  })
  formats!: Record<string, number[]>;
}
