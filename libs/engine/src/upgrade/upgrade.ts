import {
  FEATURES,
  FORMATS,
  OWN_READS,
  UPGRADE_TARGET,
  describeNeeds,
  lackOf,
  type Needs,
} from '#catalog/formats';
import { PgmusterError } from '#common/errors';
import type { Log } from '#common/log';
import type { Description } from '#repository/description';
import { requireDescription } from '#repository/lost-repository';
import type { Repository } from '#repository/repository';

import { carryDerived, removeSuperseded } from './derived-documents.js';
import { assertNoOlderAtWork, findOlderWriters } from './older-writers.js';

export interface UpgradeResult {
  readonly previousFormat: number;
  readonly format: number;
  readonly features: readonly string[];
  /** False when the repository had all that already. */
  readonly changed: boolean;
  /** Signs of an older pgmuster that still stores WAL here, each as a sentence. */
  readonly warnings: readonly string[];
}

/** What "pgmuster upgrade" does: looks for older writers, upgrades, and says so. */
export async function upgradeRepository(
  repository: Repository,
  log: Log,
  { needs = UPGRADE_TARGET, isDry = false }: { needs?: Needs; isDry?: boolean } = {},
): Promise<UpgradeResult> {
  const before = await requireDescription(repository.root.store);
  const wanted = withNeeds(before, needs);
  const changed = wanted !== before;
  const warnings = changed ? await findOlderWriters(repository, wanted) : [];

  if (isDry && changed) await assertNoOlderAtWork(repository, wanted);
  const after = isDry ? wanted : (await raiseFormat(repository, needs)).description!;

  const verb = !changed ? 'already has' : isDry ? 'would get' : 'now has';
  log('info', `"${repository.address}" ${verb} ${describeNeeds(after)}`);
  for (const warning of warnings) log('warning', warning);
  const { format, features } = after;
  return { previousFormat: before.format, format, features, changed, warnings };
}

/**
 * Gives a repository a newer format and more features, and returns its first generation as it is then.
 * No backup and no WAL is rewritten. The description is the one write that counts: what comes before
 * it misleads no reader of the old format, and what follows only removes what nobody reads.
 */
export async function raiseFormat(repository: Repository, needs: Needs): Promise<Repository> {
  const raised = await repository.changeDescription('upgrade', async (before) => {
    const after = withNeeds(before, needs);
    if (after !== before) await assertNoOlderAtWork(repository, after);
    if (after.format !== before.format) await carryDerived(repository.root);
    return after;
  });
  if (raised.format > 1) await removeSuperseded(raised);
  return raised;
}

/** The same description if it has all that. Nothing is ever taken away. */
export function withNeeds(description: Description, needs: Needs): Description {
  const lack = lackOf(OWN_READS, needs);
  if (lack) {
    throw new PgmusterError('FORMAT_TOO_NEW', `this pgmuster does not have ${lack}`, {
      facts: { format: needs.format, features: needs.features.join(',') },
      hint: 'Upgrade pgmuster on this host.',
    });
  }

  const format = FORMATS.find((one) => one === Math.max(description.format, needs.format))!;
  const added = FEATURES.filter(
    (name) => needs.features.includes(name) && !description.features.includes(name),
  );
  if (format === description.format && added.length === 0) return description;
  return { ...description, format, features: [...description.features, ...added] };
}
