import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { IsIn, IsString } from 'class-validator';

import { LABELS_SCHEMA, Choice, Labels, Name } from '../http/fields.js';
import { PageOf } from '../http/paging.js';
import { ROLES, type Principal, type Role } from './caller.js';

export class TokenRequestDto {
  @Name('The name under which the audit log shows it.', { required: true })
  name!: string;

  @ApiProperty({ enum: ROLES })
  @IsIn(ROLES)
  role!: Role;

  @Labels('Confines it to the clusters with these labels.')
  selector?: Record<string, string>;
}

export class PrincipalDto implements Principal {
  @ApiProperty()
  name!: string;

  @ApiProperty({ enum: ROLES })
  role!: Role;

  @ApiProperty(LABELS_SCHEMA)
  selector!: Record<string, string>;
}

export class GroupDto extends PrincipalDto {}

export class SessionDto extends PrincipalDto {
  @ApiPropertyOptional({ description: 'After single sign-on, the group whose role this is.' })
  group?: string;

  @ApiPropertyOptional({ type: [GroupDto], description: 'The groups that the person can act as.' })
  choices?: GroupDto[];
}

export class GroupChoiceDto {
  @ApiProperty({ description: "The name of one of the session's `choices`." })
  @IsString()
  group!: string;
}

export class RevokeQuery {
  @Choice(['true', 'false'], 'Refuse if it is the last token of an admin of the whole fleet.')
  keepLastAdmin?: 'true' | 'false';
}

export class TokenDto extends PrincipalDto {
  @ApiProperty({ format: 'date-time' })
  createdAt!: string;

  @ApiProperty({ type: String, format: 'date-time', nullable: true })
  revokedAt!: string | null;

  @ApiProperty({
    description:
      'No other token is that of an admin of the whole fleet. In the reply to a revocation, that it was so.',
  })
  isLastAdmin!: boolean;
}

export class NewTokenDto extends TokenDto {
  @ApiProperty({ description: 'Shown only this once.' })
  token!: string;
}

export class TokenPageDto extends PageOf(TokenDto) {}
