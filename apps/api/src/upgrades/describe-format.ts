import { UPGRADE_TARGET, type Needs } from '#catalog/formats';

import type { RepositoryFormatDto } from './upgrade.dto.js';

/** An agent up to 0.2.0 does not say the format, and can have read only the first. */
export function describeFormat(needs: Needs = { format: 1, features: [] }): RepositoryFormatDto {
  const { format, features } = needs;
  const upgradable =
    format < UPGRADE_TARGET.format ||
    UPGRADE_TARGET.features.some((name) => !features.includes(name));
  return { format, features, upgradable };
}
