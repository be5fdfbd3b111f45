import { randomUUID } from 'node:crypto';
import { BroadcastChannel, receiveMessageOnPort, type MessagePort } from 'node:worker_threads';

import { explain } from '#common/errors';
import type { Log } from '#common/log';
import { assertSameCluster, haveSameKey } from '#repository/copying/kinship';
import { assertSameWal, tellingNames } from '#repository/copying/same-wal';
import { isWal, withFallbacks, type FallbackEvent } from '#repository/copying/fallback-store';
import { generationWith } from '#repository/generations';
import { requireDescription } from '#repository/lost-repository';
import { Repository } from '#repository/repository';
import type { StoreLocation } from '#storage/location';
import type { ObjectStore } from '#storage/object-store';
import { locationAt, openStore } from '#storage/open-store';

const MAX_NAMED = 20;

/** The mirrors whose objects can stand in for the repository's. One that cannot is passed over with a warning. */
export async function fallbacksFor(
  repository: Repository,
  addresses: readonly string[],
  log: Log,
): Promise<Repository[]> {
  const { root, cluster } = repository;
  const own = { ...repository.description!, store: root.store };
  const stores = await Promise.all(
    addresses.map(async (address) => {
      const store = openStore(locationAt(address));
      try {
        const mirror = { ...(await requireDescription(store)), store };
        assertSameCluster(own, mirror);
        if (await haveSameKey(own, mirror)) {
          const generation = generationWith(mirror, cluster.systemIdentifier);
          if (!generation) {
            log(
              'warning',
              `nothing can be taken from "${address}", which lacks ${repository.generationName}`,
            );
            return [];
          }
          const same = Repository.described(store, mirror, root.cipher).inGeneration(generation);
          await assertOneHistory(repository, same);
          return [same];
        }
        log(
          'warning',
          `nothing can be taken from "${address}", which has another key; name it with -B`,
        );
      } catch (error) {
        log('warning', `nothing can be taken from "${address}": ${explain(error).message}`);
      }
      return [];
    }),
  );
  return stores.flat();
}

async function assertOneHistory(first: Repository, mirror: Repository): Promise<void> {
  const namesIn = async ({ wal }: Repository): Promise<string[]> =>
    (await Promise.all([wal.names.all(), wal.historyNames()])).flat();
  const [ours, theirs] = await Promise.all([namesIn(first), namesIn(mirror)]);
  await assertSameWal(first, mirror, tellingNames(ours, theirs));
}

/** What a worker thread needs to fall back on the same mirrors, and to say so. */
export interface FallbackSetUp {
  readonly locations: readonly StoreLocation[];
  readonly channel: string;
}

/** The mirrors that an operation falls back on, and what it has taken from them. */
export class Fallbacks implements Disposable {
  readonly repository: Repository;
  readonly setUp: FallbackSetUp;

  private readonly taken = new Set<string>();
  private readonly channel: BroadcastChannel;

  constructor(
    own: Repository,
    stores: readonly ObjectStore[],
    private readonly log: Log,
  ) {
    this.repository = own.through(
      withFallbacks(own.store, stores, own.cluster, (event) => this.hear(event)),
    );
    this.repository.records.doubtsVerdicts = true;
    this.repository.wal.names.takesShortcuts = false;
    this.setUp = { locations: stores.map(({ location }) => location), channel: randomUUID() };
    this.channel = new BroadcastChannel(this.setUp.channel);
    this.channel.onmessage = (message) =>
      this.hear((message as MessageEvent).data as FallbackEvent);
    this.channel.unref();
  }

  get hasTakenWal(): boolean {
    this.catchUp();
    return this.taken.values().some(isWal);
  }

  [Symbol.dispose](): void {
    this.catchUp();
    this.channel.close();
    if (this.taken.size === 0) return;
    this.log(
      'notice',
      `${this.taken.size} object(s) came from a mirror; "pgmuster validate --recheck --mirror ADDRESS" mends the repository`,
    );
  }

  /** A thread's message may wait behind its task's reply. */
  private catchUp(): void {
    const port = this.channel as unknown as MessagePort;
    for (let next = receiveMessageOnPort(port); next; next = receiveMessageOnPort(port)) {
      this.hear(next.message as FallbackEvent);
    }
  }

  private hear(event: FallbackEvent): void {
    if ('failure' in event) {
      return this.log(
        'warning',
        `nothing more can be taken from "${event.mirror}": ${event.failure}`,
      );
    }
    if (this.taken.has(event.taken)) return;
    this.taken.add(event.taken);
    const level = this.taken.size <= MAX_NAMED ? 'warning' : 'debug';
    this.log(
      level,
      `"${event.taken}" is damaged or missing, and is taken from the mirror "${event.mirror}"`,
    );
  }
}

/** A worker thread's own store, with the same mirrors behind it. */
export function withFallbacksInWorker(
  store: ObjectStore,
  { locations, channel }: FallbackSetUp,
  cluster: Repository['cluster'],
): ObjectStore {
  const main = new BroadcastChannel(channel);
  main.unref();
  return withFallbacks(
    store,
    locations.map((location) => openStore(location)),
    cluster,
    (event) => main.postMessage(event),
  );
}
