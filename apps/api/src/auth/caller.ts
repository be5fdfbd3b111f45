import {
  SetMetadata,
  applyDecorators,
  createParamDecorator,
  type ExecutionContext,
} from '@nestjs/common';
import { ApiExtension, ApiSecurity } from '@nestjs/swagger';
import type { Response } from 'express';

import { PgmusterError } from '#common/errors';
import type { Selector } from '#common/selector';

import { PERSON_PREFIX } from './person.js';

/** Each may do what those before it may. */
export const ROLES = ['viewer', 'operator', 'admin'] as const;
export type Role = (typeof ROLES)[number];

/** Whose request it is. */
export interface Principal {
  readonly name: string;
  readonly role: Role;
  /** The caller sees only the clusters with these labels. */
  readonly selector: Selector;
}

/** A fleet admin is an admin without a selector. */
export type Need = Role | 'fleet admin';

export const ACCESS = Symbol('access');

/** Without this, reading needs a viewer and anything else an admin. */
export function Needs(need: Need): MethodDecorator & ClassDecorator {
  return applyDecorators(SetMetadata(ACCESS, need), ApiExtension('x-role', need));
}

export function Public(): MethodDecorator {
  return applyDecorators(SetMetadata(ACCESS, 'nothing'), ApiSecurity({}));
}

export const Caller = createParamDecorator(
  (_: unknown, context: ExecutionContext) =>
    context.switchToHttp().getResponse<Response<unknown, { caller: Principal }>>().locals.caller,
);

export function isFleetAdmin({ role, selector }: Pick<Principal, 'role' | 'selector'>): boolean {
  return role === 'admin' && Object.keys(selector).length === 0;
}

export function assertMay({ name, role, selector }: Principal, need: Need): void {
  const isAllowed =
    need === 'fleet admin'
      ? isFleetAdmin({ role, selector })
      : ROLES.indexOf(role) >= ROLES.indexOf(need);
  if (isAllowed) return;

  const wanted = need === 'fleet admin' ? 'admin, without a selector' : need;
  throw new PgmusterError('FORBIDDEN', `this needs the role ${wanted}`, {
    facts: { token: name, role },
    hint: name.startsWith(PERSON_PREFIX)
      ? 'Act as another of your groups, or ask an admin for one with that role.'
      : 'Ask an admin for such a token.',
  });
}
