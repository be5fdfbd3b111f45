/** How a step of a remote cluster comes by its server. */
import { Repeater } from '#common/concurrency';
import { PgmusterError } from '#common/errors';
import { SECOND } from '#common/units';
import { openRepository, type Operation } from '#engine/operation';
import { assertNotSuperseded } from '#engine/stream/attach';
import {
  choosePrimary,
  chooseStandby,
  chosen,
  isRunning,
  type Running,
} from '#postgres/client/choose-server';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { survey } from '#postgres/client/survey';

import { settingsOf } from '../cluster-settings.js';
import type { StepContext } from '../steps/step.js';
import type { RemoteEntry } from './remote-entry.js';

/** While a step works on a server, that is asked this often whether it lives, and may be silent so many times. */
const PULSE_INTERVAL = 5 * SECOND;
const MAX_SILENCES = 3;

/**
 * Has `work` done on the primary of the list, or on a standby. The only host of a list is taken for what
 * it is. A host that hangs ends the work, which would otherwise keep other clusters' steps from their turn.
 */
export async function onServer<T>(
  context: StepContext,
  remote: RemoteEntry,
  wanted: 'primary' | 'standby',
  work: (op: Operation, connection: ConnectionSettings) => Promise<T>,
): Promise<T> {
  const { op } = context;
  const { address, connection } = await choose(context, remote, wanted);

  const lost = new AbortController();
  let silences = 0;
  const feel = async (): Promise<void> => {
    const [answer] = await survey([connection], 'replication', op.log);
    silences = answer!.state === 'down' ? silences + 1 : 0;
    if (silences < MAX_SILENCES) return;
    const hint = 'Check that host, and the network to it.';
    lost.abort(new PgmusterError('CONNECTION_FAILED', `${address} no longer answers`, { hint }));
  };
  const pulse = new Repeater(PULSE_INTERVAL, feel, () => {});
  try {
    return await work({ ...op, signal: AbortSignal.any([op.signal, lost.signal]) }, connection);
  } catch (error) {
    throw lost.signal.aborted ? lost.signal.reason : error;
  } finally {
    pulse.stop();
  }
}

async function choose(
  { op, cluster }: StepContext,
  { servers }: RemoteEntry,
  wanted: 'primary' | 'standby',
): Promise<Running> {
  const answers = await survey(servers, 'replication', op.log);
  const [only] = answers;
  if (answers.length === 1) {
    if (!isRunning(only!)) throw only!.error;
    if (wanted === 'primary' || only.state === 'standby') return only;
  }

  // The step's own repository may be an earlier generation, which is another cluster than the running one.
  const repository = await openRepository(await settingsOf(cluster, () => {}));
  const { systemIdentifier } = repository.cluster;
  const pick = wanted === 'primary' ? choosePrimary : chooseStandby;
  const server = chosen(pick(answers, systemIdentifier));
  // A former primary that is back alone looks like the real one, and only the repository knows better.
  await assertNotSuperseded({ ...op, repository, source: repository }, server.timeline);
  op.log('info', `the ${wanted} is ${server.address}`);
  return server;
}
