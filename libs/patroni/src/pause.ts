import type { Patroni } from './client.js';
import { CLAIM_KEY, type Claim, type PatroniView } from './view.js';

/**
 * Patroni reads this as true. People and patronictl write `true`, so the value itself says whose
 * pause it is, also when someone has resumed and paused again meanwhile.
 */
const OUR_PAUSE = 'on';

export function isOurPause({ claim, config }: PatroniView): boolean {
  return claim !== undefined && config['pause'] === OUR_PAUSE;
}

/** Notes in Patroni's configuration which restore has the cluster, and pauses it unless someone has. */
export function claimCluster(
  patroni: Patroni,
  { paused, claim: earlier, self }: PatroniView,
  { workflow, run }: Pick<Claim, 'workflow' | 'run'>,
): Promise<void> {
  const inherited = earlier !== undefined && (earlier.inherited || earlier.workflow !== workflow);
  const claim: Claim = { workflow, run, member: self.name, inherited };
  return patroni.patchConfig({ [CLAIM_KEY]: claim, ...(!paused && { pause: OUR_PAUSE }) });
}

/** Ends the claim, and the pause if that is ours. */
export function releaseCluster(patroni: Patroni, view: PatroniView): Promise<void> {
  return patroni.patchConfig({ [CLAIM_KEY]: null, ...(isOurPause(view) && { pause: null }) });
}
