import { PgmusterError, hasCode } from '#common/errors';
import { readArchiverSettings } from '#postgres/client/archiver-settings';
import type { Session } from '#postgres/client/session';
import { recogniseArchiver } from '#postgres/conf/archiver';

import type { Operation } from '../operation.js';
import { probeStream } from '../stream/slot.js';
import { offerBeside, planArchiving } from '../wal/archiving-plan.js';
import { accessOf, pushSettings } from '../wal/server-command.js';

/**
 * Runs `trip`, which sends a segment to the repository and says so. Where another tool archives, this
 * names that tool in the good news, and offers the ways beside it in the bad.
 */
export async function besideOtherArchiver(
  op: Operation,
  primary: Session,
  slot: string | undefined,
  trip: () => Promise<string>,
): Promise<string> {
  const present = await readArchiverSettings(primary);
  const { other, bypassesUs } = recogniseArchiver(present);
  if (other === undefined) return trip();
  const plan = planArchiving(present, undefined, pushSettings(accessOf(op)).archive_command);
  if (plan.action !== 'ask') return `${await trip()}, beside ${other}`;

  const state = (await probeStream(primary, slot))?.state;
  if (state === 'streaming' || state === 'behind') {
    return `${await trip()}, beside ${other}${bypassesUs ? ', by the stream' : ''}`;
  }

  const noRoute = new PgmusterError(
    'WAL_NOT_ARCHIVED',
    `${other} archives the server's WAL, and no stream brings it to this repository`,
    {
      facts: { otherArchiver: other },
      hint: `Start "pgmuster stream", or choose another way. ${offerBeside(plan, '"pgmuster init --check"')}`,
    },
  );
  if (bypassesUs) throw noRoute;
  // A script may call archive-push, and a library may write into ARCLOG_PATH. Only a segment can tell.
  return trip().catch((error: unknown) => {
    throw hasCode(error, 'WAL_NOT_ARCHIVED') && !('backlog' in (error.facts ?? {}))
      ? noRoute
      : error;
  });
}
