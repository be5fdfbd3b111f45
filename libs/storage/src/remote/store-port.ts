import type { MessagePort } from 'node:worker_threads';

import { PgmusterError, explain, type ErrorReport } from '#common/errors';

import { freeNow } from '#common/memory';
import type { Capabilities } from '../capabilities.js';
import { capabilitiesAt, type StoreLocation } from '../location.js';
import type {
  ObjectInfo,
  ObjectReader,
  ObjectStore,
  ObjectWriter,
  WriteOptions,
} from '../object-store.js';

/** A write's options as they cross the port. `after` is the number of a promise that `settle` ends. */
interface SentOptions {
  readonly durable?: boolean;
  readonly after?: number;
}

/** A store's methods, with numbers in place of its readers and writers. */
interface Handlers extends Omit<
  ObjectStore,
  'location' | 'capabilities' | 'put' | 'create' | 'openReader' | 'openWriter'
> {
  put(key: string, data: Uint8Array, options: SentOptions): Promise<void>;
  create(key: string, data: Uint8Array, options: SentOptions): Promise<boolean>;
  /** Without a number, it fails every write that still waits. */
  settle(after?: number, hasResolved?: boolean): Promise<void>;
  openReader(key: string): Promise<number>;
  read(handle: number, offset: number, length: number, until: number | undefined): Promise<Buffer>;
  openWriter(key: string): Promise<number>;
  append(handle: number, data: Uint8Array): Promise<void>;
  commit(handle: number): Promise<void>;
  close(handle?: number): Promise<void>;
}

/** A thread that compresses cannot tend connections, so its calls go to the main thread's store. */
function handlersOf(store: ObjectStore): Handlers {
  const readers = new Map<number, ObjectReader>();
  const writers = new Map<number, ObjectWriter>();
  let handles = 0;

  const awaited = new Map<number, PromiseWithResolvers<void>>();
  const received = ({ durable, after }: SentOptions): WriteOptions => {
    if (after === undefined) return { durable };
    const turn = Promise.withResolvers<void>();
    // It may be rejected before the store has begun to wait for it.
    turn.promise.catch(() => {});
    awaited.set(after, turn);
    return { durable, after: turn.promise };
  };

  return {
    get: (key: string) => store.get(key),
    put: (key, data, options) => store.put(key, data, received(options)),
    create: (key, data, options) => store.create(key, data, received(options)),
    async settle(after, hasResolved) {
      for (const one of after === undefined ? [...awaited.keys()] : [after]) {
        if (hasResolved) awaited.get(one)?.resolve();
        else awaited.get(one)?.reject(new Error('what the write had to wait for has failed'));
        awaited.delete(one);
      }
    },
    list: (prefix: string) => store.list(prefix),
    children: (prefix: string) => store.children(prefix),
    stat: (key: string) => store.stat(key),
    delete: (keys: readonly string[]) => store.delete(keys),
    deletePrefix: (prefix: string) => store.deletePrefix(prefix),
    discardUnfinished: (prefix: string, before: number) => store.discardUnfinished(prefix, before),

    async openReader(key: string) {
      const reader = await store.openReader(key);
      readers.set(++handles, reader);
      return handles;
    },
    async read(handle: number, offset: number, length: number, until: number | undefined) {
      const room = Buffer.allocUnsafeSlow(length);
      return room.subarray(0, await readers.get(handle)!.read(offset, room, until));
    },
    async openWriter(key: string) {
      const writer = await store.openWriter(key);
      writers.set(++handles, writer);
      return handles;
    },
    async append(handle: number, data: Uint8Array) {
      await writers.get(handle)!.append(data);
      freeNow(data);
    },
    commit: (handle: number) => writers.get(handle)!.commit(),
    async close(handle?: number) {
      const open = [...readers, ...writers].filter(([one]) => one === (handle ?? one));
      for (const [one] of open) if (!readers.delete(one)) writers.delete(one);
      await Promise.all(open.map(([, resource]) => resource[Symbol.asyncDispose]()));
    },
  };
}

interface Call {
  readonly id: number;
  readonly method: keyof Handlers;
  readonly args: unknown[];
}

type Reply = { readonly id: number } & (
  { readonly result: unknown } | { readonly error: ErrorReport }
);

/** Answers one thread's calls. Disposing of it drops the writes that the thread has left open. */
export function serveStore(store: ObjectStore, port: MessagePort): AsyncDisposable {
  const handlers = handlersOf(store);
  const underWay = new Set<Promise<void>>();

  const answer = async ({ id, method, args }: Call): Promise<void> => {
    try {
      const result = await (handlers[method] as (...args: unknown[]) => Promise<unknown>)(...args);
      // A small buffer may lie in Node's shared pool.
      const isOwn =
        result instanceof Uint8Array && (method === 'read' || result.length > Buffer.poolSize);
      port.postMessage({ id, result } satisfies Reply, isOwn ? [result.buffer as ArrayBuffer] : []);
    } catch (error) {
      port.postMessage({ id, error: explain(error).toReport() } satisfies Reply);
    }
  };
  port.on('message', (call: Call) => {
    const answering = answer(call).finally(() => underWay.delete(answering));
    // What is still being fetched harms nobody.
    if (!/^(get|read)$/.test(call.method)) underWay.add(answering);
  });
  port.unref();

  return {
    async [Symbol.asyncDispose]() {
      port.close();
      await handlers.settle();
      await Promise.all(underWay);
      await handlers.close();
    },
  };
}

/** A worker thread's end of `serveStore`. */
export class PortStore implements ObjectStore {
  readonly capabilities: Capabilities;

  private readonly waiting = new Map<number, (reply: Reply) => void>();
  private calls = 0;

  constructor(
    readonly location: StoreLocation,
    private readonly port: MessagePort,
  ) {
    this.capabilities = capabilitiesAt(location);
    port.on('message', (reply: Reply) => {
      this.waiting.get(reply.id)!(reply);
      this.waiting.delete(reply.id);
    });
  }

  async get(key: string): Promise<Buffer | undefined> {
    const bytes = await this.call('get', key);
    return bytes && Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  async openReader(key: string): Promise<ObjectReader> {
    const handle = await this.call('openReader', key);
    return {
      read: async (offset, into, until) => {
        const bytes = await this.call('read', handle, offset, into.length, until);
        const { length } = bytes;
        into.set(bytes);
        freeNow(bytes);
        return length;
      },
      [Symbol.asyncDispose]: () => this.call('close', handle),
    };
  }

  async openWriter(key: string): Promise<ObjectWriter> {
    const handle = await this.call('openWriter', key);
    return {
      append: (data) => this.call('append', handle, new Uint8Array(data)),
      commit: () => this.call('commit', handle),
      [Symbol.asyncDispose]: () => this.call('close', handle),
    };
  }

  put(key: string, data: Uint8Array, options?: WriteOptions): Promise<void> {
    return this.write(options, (sent) => this.call('put', key, new Uint8Array(data), sent));
  }

  create(key: string, data: Uint8Array, options?: WriteOptions): Promise<boolean> {
    return this.write(options, (sent) => this.call('create', key, new Uint8Array(data), sent));
  }

  list(prefix: string): Promise<string[]> {
    return this.call('list', prefix);
  }

  children(prefix: string): Promise<string[]> {
    return this.call('children', prefix);
  }

  stat(key: string): Promise<ObjectInfo | undefined> {
    return this.call('stat', key);
  }

  delete(keys: readonly string[]): Promise<void> {
    return this.call('delete', keys);
  }

  deletePrefix(prefix: string): Promise<void> {
    return this.call('deletePrefix', prefix);
  }

  discardUnfinished(prefix: string, before: number): Promise<void> {
    return this.call('discardUnfinished', prefix, before);
  }

  /** A promise cannot cross the port, so a second call tells the other side how `after` has ended. */
  private write<T>(
    { durable, after }: WriteOptions = {},
    send: (options: SentOptions) => Promise<T>,
  ): Promise<T> {
    if (!after) return send({ durable });

    const number = ++this.calls;
    const writing = send({ durable, after: number });
    let failure: { error: unknown } | undefined;
    void after.then(
      () => this.call('settle', number, true),
      (error: unknown) => {
        failure = { error };
        return this.call('settle', number, false);
      },
    );
    return writing.catch((error: unknown) => Promise.reject(failure ? failure.error : error));
  }

  /** The bytes among `args` are copies, and are handed over. */
  private async call<Method extends keyof Handlers>(
    method: Method,
    ...args: Parameters<Handlers[Method]>
  ): Promise<Awaited<ReturnType<Handlers[Method]>>> {
    const id = ++this.calls;
    const handed = args.flatMap((arg) =>
      arg instanceof Uint8Array ? [arg.buffer as ArrayBuffer] : [],
    );
    const reply = await new Promise<Reply>((resolve) => {
      this.waiting.set(id, resolve);
      this.port.postMessage({ id, method, args } satisfies Call, handed);
    });
    if ('error' in reply) throw PgmusterError.fromReport(reply.error);
    return reply.result as Awaited<ReturnType<Handlers[Method]>>;
  }
}
