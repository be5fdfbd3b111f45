import { forgetOld } from '#engine/restore/forget-old';

import type { CommandCall } from '../call.js';
import { assertAlone, openKept } from '../kept-cluster.js';
import { describeForgotten } from '../plan-layout.js';

/** "restore --forget-old". */
export async function run(call: CommandCall): Promise<void> {
  const { options: given, terminal } = call;
  assertAlone(
    given,
    'forgetOld',
    ['undo', 'start', 'stop'],
    'It only gives the kept cluster up. Do the rest with a command of its own.',
  );
  const { pgdata, op } = await openKept(call);
  await using _op = op;
  const forgotten = await forgetOld(pgdata, op?.source, { isDry: given.check });
  terminal.result(forgotten, () => describeForgotten(forgotten, given.check === true));
}
