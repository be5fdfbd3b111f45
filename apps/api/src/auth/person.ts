/** Someone who has signed in through the provider, as the provider described them at that time. */
export interface Person {
  readonly issuer: string;
  /** The provider's lasting id for them. */
  readonly subject: string;
  /** As the audit log shows them. It begins with `sso:`, which no token's name can. */
  readonly name: string;
  readonly groups: readonly string[];
}

export type Claims = Readonly<Record<string, unknown>> & { readonly sub: string };

export const PERSON_PREFIX = 'sso:';

export function personOf(issuer: string, claims: Claims, groupsClaim: string): Person {
  // Anyone can type another's mail address into a profile. Some providers never say "verified".
  const isDoubtful = [false, 'false'].includes(claims['email_verified'] as boolean | string);
  const names = [isDoubtful ? undefined : claims['email'], claims['preferred_username']];
  const name = names.find((one): one is string => typeof one === 'string' && one.trim() !== '');
  const shown = (name ?? claims.sub).slice(0, 200).toWellFormed();

  const groups = [claimAt(claims, groupsClaim)].flat();
  return {
    issuer,
    subject: claims.sub,
    name: PERSON_PREFIX + shown.replace(/[\s\p{Cc}\p{Cf}]/gu, '_'),
    groups: [...new Set(groups.filter(isGroupName))],
  };
}

/** A claim whose own name has dots, such as a URL, goes before a path into an object. */
export function claimAt(claims: Claims, name: string): unknown {
  const inside = (value: unknown, key: string): unknown =>
    typeof value === 'object' && value !== null && Object.hasOwn(value, key)
      ? (value as Record<string, unknown>)[key]
      : undefined;
  return inside(claims, name) ?? name.split('.').reduce(inside, claims);
}

export function isGroupName(name: unknown): name is string {
  return typeof name === 'string' && /^[^\p{Cc}\p{Cs}]{1,300}$/u.test(name);
}
