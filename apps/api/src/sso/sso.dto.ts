import { ApiProperty } from '@nestjs/swagger';
import { IsIn, IsString } from 'class-validator';

import { ROLES, type Role } from '../auth/caller.js';
import { GroupDto } from '../auth/token.dto.js';
import { Flag, Labels } from '../http/fields.js';
import { PageOf } from '../http/paging.js';

export class SignOnDto {
  @ApiProperty({ description: 'Whether people can sign in through a provider.' })
  enabled!: boolean;
}

export class SignInRequestDto {
  @Flag('Have the provider ask who it is, even if the browser is signed in there.')
  askAgain?: boolean;
}

export class SignInStartDto {
  @ApiProperty({ description: "The provider's page, to which the browser goes next." })
  url!: string;
}

export class SignInFinishDto {
  @ApiProperty({ description: 'The address to which the provider has sent the browser back.' })
  @IsString()
  url!: string;
}

export class GroupRequestDto {
  @ApiProperty({ enum: ROLES })
  @IsIn(ROLES)
  role!: Role;

  @Labels('Confines its members to the clusters with these labels.')
  selector?: Record<string, string>;
}

export class GroupPageDto extends PageOf(GroupDto) {}

export class PersonDto {
  @ApiProperty({ description: 'As the audit log shows them.' })
  name!: string;

  @ApiProperty({ type: [String], description: 'As the provider gave them at the last sign-in.' })
  groups!: string[];

  @ApiProperty({ type: 'integer' })
  sessions!: number;

  @ApiProperty({ format: 'date-time', description: 'When the last of their sessions ends.' })
  expiresAt!: string;
}

export class PersonPageDto extends PageOf(PersonDto) {}
