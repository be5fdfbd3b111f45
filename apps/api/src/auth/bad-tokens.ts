import { PgmusterError } from '#common/errors';
import { MINUTE, SECOND } from '#common/units';

const MAX_FAILURES = 10;
const WINDOW = MINUTE;
const MAX_ENTRIES = 10_000;

/**
 * Turns an address away, without asking the database, after too many bad tokens. Tokens that have
 * been good still pass, so that one bad client behind a proxy does not lock the others out.
 */
export class BadTokens {
  private readonly failures = new Map<string, { count: number; until: number }>();
  private readonly good = new Set<string>();

  assertMayTry(address: string, digest: string): void {
    const { count = 0, until = 0 } = this.failures.get(address) ?? {};
    if (count < MAX_FAILURES || until <= Date.now() || this.good.has(digest)) return;

    throw new PgmusterError('TOO_MANY_REQUESTS', 'this address has sent too many bad tokens', {
      facts: { retryAfterSeconds: Math.ceil((until - Date.now()) / SECOND) },
      hint: 'Mend the token, and try again in a minute.',
    });
  }

  note(address: string, digest: string, isGood: boolean): void {
    for (const entries of [this.failures, this.good]) {
      if (entries.size >= MAX_ENTRIES) entries.delete(entries.keys().next().value!);
    }
    if (isGood) return void this.good.add(digest);

    this.good.delete(digest);
    const entry = this.failures.get(address);
    if (entry && entry.until > Date.now()) entry.count++;
    else this.failures.set(address, { count: 1, until: Date.now() + WINDOW });
  }
}
