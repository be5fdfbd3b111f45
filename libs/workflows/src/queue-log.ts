import { explain, messageOf } from '#common/errors';
import type { Log } from '#common/log';
import { MINUTE } from '#common/units';

/** The same trouble is told again after so long. */
const REMINDER_INTERVAL = 10 * MINUTE;

/** Tells of a queue's troubles, each once, although every retry of every client meets them. */
export class QueueLog {
  isAway = false;

  private readonly toldAt = new Map<string, number>();

  constructor(
    private readonly log: Log,
    /** Without its secrets. */
    private readonly address: string,
    private readonly now: () => number = Date.now,
  ) {}

  /** An attempt to connect has failed. */
  lost(error: unknown): void {
    this.isAway = true;
    const what = isRefusedLogin(error)
      ? `the queue ${this.address} refuses the login`
      : `cannot reach the queue ${this.address}`;
    this.tell(
      `${what}: ${messageOf(error).replace(/\.$/, '')}. WAL is still archived, streamed and mirrored, but no workflow runs here until the agent gets in. It keeps trying.`,
    );
  }

  /** The server can never hold the queue, so nothing tries it again. */
  unfit(error: unknown): void {
    this.isAway = true;
    const { message, hint } = explain(error);
    this.tell(`${message}. ${hint} Then restart the agent, which until then only tends WAL.`);
  }

  joined(): void {
    if (!this.isAway) return;
    this.isAway = false;
    this.toldAt.clear();
    this.log('notice', `has joined the queue ${this.address}`);
  }

  /** Any other failure. While the queue is away, that is its cause, and has been told. */
  failed(what: string, error: unknown): void {
    if (!this.isAway) this.tell(`${what}: ${messageOf(error)}`);
  }

  private tell(message: string): void {
    const now = this.now();
    for (const [told, at] of this.toldAt) {
      if (now - at >= REMINDER_INTERVAL) this.toldAt.delete(told);
    }
    if (this.toldAt.has(message)) return;
    this.toldAt.set(message, now);
    this.log('warning', message);
  }
}

/** Redis's replies, and PostgreSQL's class "invalid authorization specification". */
function isRefusedLogin(error: unknown): boolean {
  const { code } = error as { code?: unknown };
  return /^(WRONGPASS|NOAUTH)\b/.test(messageOf(error)) || String(code).startsWith('28');
}
