import { selects, type Selector } from '#common/selector';

import { ROLES, type Role } from './caller.js';

/** What the members of one of the provider's groups may do. */
export interface Grant {
  readonly name: string;
  readonly role: Role;
  readonly selector: Selector;
}

/**
 * The grants among which a person may choose, with the one that they begin with first: the highest
 * role, and then the fewest labels. A grant that allows nothing more than another is left out.
 *
 * Two grants are never mixed. A viewer of all clusters who is also an admin of the test clusters
 * must not become an admin of all, so that person acts as one or as the other.
 */
export function choicesAmong(grants: readonly Grant[]): Grant[] {
  const rank = ({ role }: Grant): number => ROLES.indexOf(role);
  const labels = ({ selector }: Grant): number => Object.keys(selector).length;
  const ordered = grants.toSorted(
    (a, b) => rank(b) - rank(a) || labels(a) - labels(b) || (a.name < b.name ? -1 : 1),
  );
  // An earlier grant never has a lower role, so it covers a later one if it reaches all its clusters.
  return ordered.filter(
    (grant, i) => !ordered.slice(0, i).some(({ selector }) => selects(selector, grant.selector)),
  );
}
