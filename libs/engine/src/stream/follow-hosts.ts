import { setTimeout as sleep } from 'node:timers/promises';

import { succeedsWithin } from '#common/concurrency';
import { SECOND } from '#common/units';
import { choosePrimary, isRunning, ownServers, type Running } from '#postgres/client/choose-server';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { survey } from '#postgres/client/survey';

import type { Operation } from '../operation.js';
import type { StreamSettings } from './leg.js';
import { removeRemoteSlot } from './slot.js';
import { streamWal } from './stream.js';

/** How often the servers are asked while the stream runs, and while it does not. */
const CALM_INTERVAL = 5 * SECOND;
const URGENT_INTERVAL = SECOND;

/** The stream from one server of the list. */
interface Visit {
  readonly address: string;
  readonly stop: AbortController;
  /** Never rejects. */
  readonly ended: Promise<void>;
}

/**
 * Streams from whichever of the servers is the primary, until the signal aborts. While it is not clear
 * which that is, a stream stays where it is, since commits may be waiting for it, and none begins.
 */
export async function streamFromHosts(
  op: Operation,
  servers: readonly ConnectionSettings[],
  settings: Omit<StreamSettings, 'connection'>,
): Promise<void> {
  if (servers.length === 1) return streamWal(op, { ...settings, connection: servers[0]! });

  const { systemIdentifier } = op.repository.cluster;
  const slots = new StaleSlots(op, settings.slot);
  const failed = new AbortController();
  const signal = AbortSignal.any([op.signal, failed.signal]);
  let visit: Visit | undefined;
  let isStreaming = false;
  let said: string | undefined;

  const begin = ({ address, connection }: Running): Visit => {
    op.log('info', `the primary is ${address}`);
    const stop = new AbortController();
    const own = { ...op, signal: AbortSignal.any([signal, stop.signal]) };
    const onProblem: StreamSettings['onProblem'] = (problem) => {
      isStreaming = problem === null;
      settings.onProblem?.(problem);
    };
    const ended = streamWal(own, { ...settings, connection, onProblem }).catch((error: unknown) =>
      failed.abort(error),
    );
    return { address, stop, ended };
  };
  const end = async (): Promise<void> => {
    visit?.stop.abort();
    await visit?.ended;
    isStreaming = false;
  };

  while (!signal.aborted) {
    const answers = await survey(servers, 'replication', op.log);
    const choice = choosePrimary(answers, systemIdentifier);
    if ('server' in choice) {
      said = undefined;
      // A server that feeds the stream is alive, even if it was too busy to answer.
      const isAlive =
        isStreaming && answers.some((one) => one.address === visit?.address && !isRunning(one));
      if (choice.server.address !== visit?.address && !isAlive) {
        await end();
        visit = begin(choice.server);
      }
      if (isStreaming) await slots.removeFrom(ownServers(answers, systemIdentifier));
    } else {
      const { refusal } = choice;
      if (!isStreaming) settings.onProblem?.(refusal);
      // After pg_upgrade the hosts are of a later generation, for which the caller must open the repository anew.
      if (await op.repository.isOutdated().catch(() => false)) failed.abort(refusal);
      if (said !== refusal.message) op.log('warning', `${refusal.message}. ${refusal.hint}`);
      said = refusal.message;
    }

    const calmUntil = performance.now() + CALM_INTERVAL;
    do await sleep(URGENT_INTERVAL, undefined, { signal }).catch(() => {});
    while (isStreaming && !signal.aborted && performance.now() < calmUntil);
  }
  await end();
  if (failed.signal.aborted) throw failed.signal.reason;
}

/** A former primary that comes back as a standby still has the stream's slot, which would keep WAL for ever. */
class StaleSlots {
  /** The standbys that have had none since they were first seen as such. */
  private cleared = new Set<string>();

  constructor(
    private readonly op: Operation,
    private readonly slot: string,
  ) {}

  async removeFrom(servers: readonly Running[]): Promise<void> {
    const cleared = new Set<string>();
    for (const server of servers.filter(({ state }) => state === 'standby')) {
      const isClear =
        this.cleared.has(server.address) ||
        (await succeedsWithin(CALM_INTERVAL, this.remove(server)));
      if (isClear) cleared.add(server.address);
    }
    this.cleared = cleared;
  }

  private async remove({ address, connection }: Running): Promise<void> {
    // No commit waits on a standby, so a warning that they would is not passed on.
    if (await removeRemoteSlot({ ...this.op, log: () => {} }, connection, this.slot)) {
      this.op.log('notice', `removed the slot "${this.slot}" from ${address}, which is a standby`);
    }
  }
}
