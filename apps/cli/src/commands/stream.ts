import { nameGeneration } from '#catalog/generations';
import { hasCode } from '#common/errors';
import { shutdownSignal } from '#common/shutdown';
import { DEFAULT_SLOT } from '#engine/default-slot';
import type { Operation } from '#engine/operation';
import { streamFromHosts } from '#engine/stream/follow-hosts';
import { removeSlotEverywhere } from '#engine/stream/remove-everywhere';
import { serversOf } from '#postgres/client/host-list';
import { generationWith } from '#repository/generations';
import { requireDescription } from '#repository/lost-repository';

import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';
import { Invocation } from '../invocation.js';

export async function run(call: CommandCall): Promise<void> {
  if (call.options.check) {
    throw usageError('stream has no dry run', '"pgmuster check" tries the set-up.');
  }
  if (call.options.dropSlot) return dropSlot(call);

  const invocation = await Invocation.resolve(call.options, call.terminal, { waits: true });
  const {
    slot = DEFAULT_SLOT,
    synchronous = false,
    remote,
    compressData: compress = true,
  } = invocation.options;
  const servers = await invocation.servers();
  let systemIdentifier: bigint | undefined;
  do {
    // Commits may be waiting, so no limit on the rate holds. A second thread would double the memory.
    await using op = await invocation.open({ maxRate: undefined, jobs: 1, systemIdentifier });
    systemIdentifier = await streamFromHosts(op, servers, {
      remote,
      slot,
      synchronous,
      compress,
    }).then(
      () => undefined,
      (error: unknown) => otherGenerationMet(op, error),
    );
  } while (systemIdentifier !== undefined);
  call.terminal.log(
    'info',
    `stopped; the slot "${slot}" keeps WAL until the stream runs again, or --drop-slot removes it`,
  );
}

/** After pg_upgrade the same address leads to another cluster. The stream goes on if the repository knows that one. */
async function otherGenerationMet({ repository, log }: Operation, error: unknown): Promise<bigint> {
  const met = hasCode(error, 'WRONG_CLUSTER') ? String(error.facts.systemIdentifier) : '';
  if (!/^\d+$/.test(met)) throw error;
  const known = generationWith(await requireDescription(repository.root.store), BigInt(met));
  if (!known || known.number === repository.generation) throw error;
  log(
    'info',
    `the server is now that of ${nameGeneration(known.number, known.cluster.majorVersion)}`,
  );
  return known.cluster.systemIdentifier;
}

/** It must work when the repository is what has gone. */
async function dropSlot({ options, terminal }: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(options, terminal).catch(() => undefined);
  const {
    slot = process.env.PGMUSTER_SLOT ?? DEFAULT_SLOT,
    host,
    port,
    username,
    dbname,
    remote = false,
  } = invocation?.options ?? options;
  const servers = await (invocation?.servers() ?? serversOf({ host, port, username, dbname }));
  const removed = await removeSlotEverywhere(
    { log: terminal.log, signal: shutdownSignal() },
    servers,
    { slot, remote },
  );
  terminal.result({ slot, removed });
  terminal.log('info', removed ? `removed the slot "${slot}"` : `the server has no slot "${slot}"`);
}
