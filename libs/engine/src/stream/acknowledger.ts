import { succeedsWithin } from '#common/concurrency';
import { PgmusterError, hasCode } from '#common/errors';
import { SECOND } from '#common/units';
import type { Replication } from '#postgres/client/replication';
import { brokenStream } from '#postgres/client/replication-messages';
import type { Standing } from '#postgres/client/standby-names';

import { claimOf } from './claims.js';
import type { ServerControl } from './server-control.js';

/** A connection that stayed would hold a smart shutdown up. An idle stream asks this often too. */
const SESSION_LIFE = 5 * SECOND;

/** Commits may be waiting, so a server that is slow to answer is taken to have the setting that it had. */
const ANSWER_TIME = SECOND;

export interface AcknowledgerOptions {
  readonly openControl: () => Promise<ServerControl>;
  readonly slot: string;
  /** As synchronous_standby_names would have it. */
  readonly name: string;
  readonly synchronous: boolean;
  /** When the link was opened. */
  readonly standing: Standing;
  readonly onFailure: (error: unknown) => void;
}

export function hasNewStanding(error: unknown): boolean {
  return hasCode(error, 'SESSION_LOST') && error.facts.standing !== undefined;
}

/**
 * Tells the server how far WAL is stored. synchronous_standby_names can change under a running
 * stream, so a plain one reads it after it has stored and before it says so. If that has changed
 * its standing, it fails, and the stream begins anew.
 */
export class Acknowledger implements AsyncDisposable {
  private stored = 0;
  private told = 0;
  private askedAt = Date.now();
  private round: Promise<void> | undefined;
  private held: { session: Promise<ServerControl>; since: number } | undefined;
  private readonly ended = new AbortController();

  constructor(
    private readonly link: Replication,
    private readonly options: AcknowledgerOptions,
  ) {}

  /** 0 reports no position. While the server is being asked, the report follows its answer. */
  report(stored: number, wantsReply = false): void {
    const { synchronous } = this.options;
    this.stored = stored;
    if (synchronous) this.told = stored;
    else this.askIfDue();
    if (wantsReply || !this.round) this.tell(wantsReply);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.ended.abort();
    await succeedsWithin(ANSWER_TIME, this.release());
  }

  private tell(wantsReply = false): void {
    const { standing, synchronous } = this.options;
    if (this.ended.signal.aborted) return;
    this.link.report(this.told, claimOf(standing, synchronous), wantsReply);
  }

  private askIfDue(): void {
    if (this.round || this.ended.signal.aborted) return;
    if (this.held && Date.now() - this.held.since > SESSION_LIFE) void this.release();
    if (this.told === this.stored && Date.now() - this.askedAt < SESSION_LIFE) return;

    const { stored } = this;
    this.askedAt = Date.now();
    this.round = succeedsWithin(ANSWER_TIME, this.ask(stored)).then(() => {
      this.told = stored;
      this.round = undefined;
      this.tell();
      this.askIfDue();
    });
  }

  private async ask(stored: number): Promise<void> {
    const { openControl, slot, name, standing, synchronous } = this.options;
    const held = (this.held ??= {
      session: openControl(),
      since: Date.now(),
    });
    try {
      const session = await held.session;
      const now = await session.standing(name);
      if (now !== standing) {
        return this.fail(
          new PgmusterError('SESSION_LOST', 'synchronous_standby_names has changed', {
            facts: { standing: now },
            hint: 'The stream begins anew under the new setting.',
          }),
        );
      }
      // Only a reported flush would move the slot by itself.
      if (claimOf(standing, synchronous) !== 'written') return;
      if (!(await session.advanceSlot(slot, stored))) {
        this.fail(brokenStream(`the slot "${slot}" is gone, or has been given up`));
      }
    } catch {
      // A server that shuts down, or has no connection to spare, still takes the report.
      if (this.held === held) await this.release();
    }
  }

  private fail(error: PgmusterError): void {
    this.ended.abort();
    this.options.onFailure(error);
  }

  private async release(): Promise<void> {
    const { held } = this;
    this.held = undefined;
    await held?.session.then((session) => session[Symbol.asyncDispose]()).catch(() => {});
  }
}
