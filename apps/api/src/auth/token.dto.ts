import { ApiProperty } from '@nestjs/swagger';
import { IsIn } from 'class-validator';

import { LABELS_SCHEMA, Labels, Name } from '../http/fields.js';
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

export class TokenDto extends PrincipalDto {
  @ApiProperty({ format: 'date-time' })
  createdAt!: string;

  @ApiProperty({ type: String, format: 'date-time', nullable: true })
  revokedAt!: string | null;
}

export class NewTokenDto extends TokenDto {
  @ApiProperty({ description: 'Shown only this once.' })
  token!: string;
}

export class TokenPageDto extends PageOf(TokenDto) {}
