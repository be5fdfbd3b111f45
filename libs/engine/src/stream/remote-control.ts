import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { isInRecovery, openRemote, overRemote, receiveWal } from '#postgres/client/remote-server';
import {
  NO_SUCH_SLOT,
  SLOT_INVALID,
  SLOT_IN_USE,
  WAL_REMOVED,
  type Replication,
} from '#postgres/client/replication';
import { sqlstateOf } from '#postgres/client/sqlstate';
import { standingIn, type Standing } from '#postgres/client/standby-names';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import { parseSegmentName, timelineOfName, walFileKind } from '#postgres/wal/wal-name';

import type { Operation } from '../operation.js';
import type { ServerControl } from './server-control.js';

/** For a role that may connect to no database. The server may be a standby, and need not archive. */
export class RemoteControl implements ServerControl {
  readonly isPooled = false;

  private constructor(
    private readonly op: Operation,
    private readonly connection: ConnectionSettings,
    private readonly link: Replication,
  ) {}

  static async open(op: Operation, connection: ConnectionSettings): Promise<RemoteControl> {
    return new RemoteControl(op, connection, await openRemote(connection, op.log));
  }

  /** No commit waits for the receivers of a standby. */
  async standing(name: string): Promise<Standing> {
    if (await isInRecovery(this.link)) return 'unnamed';
    return standingIn(await this.link.show('synchronous_standby_names'), name);
  }

  async admit(): Promise<{ isStandby: boolean }> {
    return { isStandby: await isInRecovery(this.link) };
  }

  async ensureSlot(slot: string, history: History): Promise<number> {
    const { link, op } = this;
    const tellsSlots = op.repository.cluster.majorVersion >= 15;
    const isKnown = tellsSlots && (await link.slotPosition(slot)) !== undefined;

    if (!isKnown && (await link.reserveSlot(slot, 'permanent'))) {
      op.log('notice', `making the slot "${slot}"; "pgmuster stream --drop-slot" removes it`);
    } else {
      const position = tellsSlots
        ? await this.readPosition(slot)
        : await this.inferPosition(history);
      if (position !== null) return position;
      await link.dropSlot(slot);
      op.log(
        'warning',
        `the slot "${slot}" has lost WAL that the repository lacks; beginning with a new one. Unless an archiver has stored what lies between, take a backup now`,
      );
      await link.reserveSlot(slot, 'permanent');
    }
    return (tellsSlots && (await link.slotPosition(slot))) || (await link.identify()).position;
  }

  async advanceSlot(slot: string, to: number): Promise<boolean> {
    try {
      if (to > 0) await this.link.moveSlot(slot, to);
      return true;
    } catch (error) {
      if (sqlstateOf(error) !== NO_SUCH_SLOT && sqlstateOf(error) !== SLOT_INVALID) throw error;
      return false;
    }
  }

  async releaseSlot(slot: string): Promise<void> {
    const removed = await this.link.dropSlot(slot).catch((error: unknown) => {
      if (sqlstateOf(error) !== SLOT_IN_USE) throw error;
    });
    if (!removed) return;
    this.op.log('notice', `removed the slot "${slot}" from a server that is no longer the primary`);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return Promise.resolve(this.link[Symbol.dispose]());
  }

  /** From PostgreSQL 18 on, a slot that was idle too long keeps its position, and only its use shows that it is lost. */
  private async readPosition(slot: string): Promise<number | null> {
    const position = (await this.link.slotPosition(slot)) ?? null;
    if (position === null || this.op.repository.cluster.majorVersion < 18) return position;
    return (await this.advanceSlot(slot, position)) ? position : null;
  }

  /**
   * Before PostgreSQL 15 no command tells a slot's position. But the repository has all WAL before it, and
   * the server all after it. So it is the start of the oldest hole that the server can still fill. The
   * last segment in the repository would not do, since a backup stores its own while the stream is away.
   */
  private async inferPosition(history: History): Promise<number | null> {
    const { wal, stream, cluster } = this.op.repository;
    const size = cluster.walSegmentSize;
    const numbersOf = (names: readonly string[]): number[] =>
      names
        .filter((name) => walFileKind(name) === 'segment')
        .map((name) => ({ name, ...parseSegmentName(name, size) }))
        .filter(({ name, number }) => name === segmentOnPath(history, number, size))
        .map(({ number }) => number);
    const holes = holesIn(numbersOf(await wal.names.survey()), numbersOf(await stream.names()));
    const { position } = await this.link.identify();
    if (holes.length === 0) return position;

    let oldest: number | null = null;
    for (const number of holes) {
      const from = {
        timeline: timelineOfName(segmentOnPath(history, number, size)),
        position: number * size,
      };
      if (from.position < position && !(await this.serverHas(from))) break;
      oldest = Math.min(from.position, position);
    }
    return oldest;
  }

  private async serverHas(from: { timeline: number; position: number }): Promise<boolean> {
    try {
      await overRemote(this.op, this.connection, (link) => receiveWal(link, from, Buffer.alloc(1)));
      return true;
    } catch (error) {
      if (sqlstateOf(error) !== WAL_REMOVED) throw error;
      return false;
    }
  }
}

/** The first segment of each run that is not stored whole, the latest first. What follows the last counts as one. */
export function holesIn(whole: readonly number[], unfinished: readonly number[]): number[] {
  const stored = new Set(whole);
  const starts = [...whole.map((number) => number + 1), ...unfinished];
  return [...new Set(starts)].filter((number) => !stored.has(number)).sort((a, b) => b - a);
}
