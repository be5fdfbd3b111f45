import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';

import type { ArchiverStatus } from '#catalog/archiver-status';
import type { ServerFacts, ServerState } from '#catalog/health/evidence';
import { explain } from '#common/errors';
import { ifExists } from '#common/files';
import { MINUTE, SECOND } from '#common/units';
import { readControlFile, type ControlFile } from '#postgres/cluster/control-file';
import { runningPostmaster, type Postmaster } from '#postgres/server/postmaster';
import { readyFiles } from '#postgres/wal/archive-status';
import { parseHistory } from '#postgres/wal/timeline';
import { historyFileName, walFileKind } from '#postgres/wal/wal-name';

import { readMarker } from '../restore-marker.js';
import { archiverStatus } from '../wal/archiver-status.js';
import { Spool } from '../wal/spool.js';
import { lastHandedOver } from './handed-over.js';
import type { ServerAnswers } from './question-server.js';

/** An archiver that leaves a file waiting this long counts as failing, though it has reported nothing. */
const MAX_LAG = 15 * MINUTE;

export interface ServerObservation {
  readonly facts: ServerFacts;
  readonly isRunning: boolean;
  readonly archiver: ArchiverStatus;
  /** The last WAL file that the primary is done with. */
  readonly handedOver: string | null;
}

/** What a data directory's files say of it. */
export interface DirectoryState {
  readonly state: Exclude<ServerState, 'paused'>;
  readonly isStandby: boolean;
  readonly control: ControlFile | undefined;
  readonly postmaster: Postmaster | undefined;
}

/** Throws for a directory that is neither a cluster nor one that a restore has begun. */
export async function observeDirectory(pgdata: string): Promise<DirectoryState> {
  const has = async (name: string): Promise<boolean> =>
    (await ifExists(stat(join(pgdata, name)))) !== undefined;
  const marker = await readMarker(pgdata);
  if (marker?.finished === false) {
    return { state: 'half restored', isStandby: false, control: undefined, postmaster: undefined };
  }

  const postmaster = await runningPostmaster(pgdata);
  const control = await readControlFile(pgdata);
  const isStandby = await has('standby.signal');
  const stateOf = (): DirectoryState['state'] => {
    if (!postmaster || postmaster.status === 'stopping') return 'stopped';
    if (postmaster.status === 'starting') return 'recovering';
    if (control.state === 'in production') return 'primary';
    return isStandby ? 'standby' : 'recovering';
  };
  return { state: stateOf(), isStandby, control, postmaster };
}

/** Looks at a data directory, and has `ask` put the questions to its server, if that runs. */
export async function observeServer(
  pgdata: string,
  ask: (port: number | undefined) => Promise<ServerAnswers>,
): Promise<ServerObservation> {
  let directory = await observeDirectory(pgdata);
  let answers: ServerAnswers | undefined;
  let refusal: string | null = null;
  if (directory.postmaster) {
    try {
      const given = await ask(directory.postmaster.port);
      refusal = whyNotOwn(given, directory);
      if (refusal === null) answers = given;
    } catch (error) {
      refusal = explain(error).message;
      // It may have begun to stop meanwhile.
      directory = await observeDirectory(pgdata);
    }
  }

  const { state, isStandby, control, postmaster } = directory;
  const archiving = answers?.primary?.archiving ?? null;
  return {
    facts: {
      state: answers?.isPaused ? 'paused' : state,
      systemIdentifier: control ? String(control.systemIdentifier) : null,
      isStandby,
      archiving,
      otherArchiver: answers?.primary?.otherArchiver,
      // That a server which is out of service cannot be asked is no news.
      refusal: state === 'primary' || state === 'standby' ? refusal : null,
    },
    isRunning: postmaster !== undefined,
    archiver: await judgeArchiver(pgdata, answers, state === 'primary'),
    handedOver: await findHandedOver(pgdata, directory, answers),
  };
}

function whyNotOwn(answers: ServerAnswers, { state, control }: DirectoryState): string | null {
  const isOther =
    answers.systemIdentifier !== control?.systemIdentifier ||
    (state === 'primary' && answers.primary === null);
  return isOther ? 'the connection leads to another server' : null;
}

/** The server counts no failure of a command that is killed, hangs or is not found. The backlog shows those. */
async function judgeArchiver(
  pgdata: string,
  answers: ServerAnswers | undefined,
  isPrimary: boolean,
): Promise<ArchiverStatus> {
  const status = {
    ...(await archiverStatus(pgdata, answers?.archiver)),
    stream: answers?.stream ?? null,
  };
  const archiving = answers?.primary?.archiving ?? 'on';
  if (archiving !== 'on') return { ...status, failing: true, error: archiving };
  // The times in pg_stat_archiver mislead once a clock has gone back, or a file was given up by hand.
  if (isPrimary && status.backlog === 0) return { ...status, failing: false, error: null };
  if (status.failing || !isPrimary) return status;

  const error = (await new Spool(pgdata).lastError()) ?? null;
  return { ...status, error, failing: error !== null || status.lagSeconds * SECOND > MAX_LAG };
}

async function findHandedOver(
  pgdata: string,
  { state, control }: DirectoryState,
  answers: ServerAnswers | undefined,
): Promise<string | null> {
  if (!control || !answers?.primary) return null;
  const { timeline, flushed } = answers.primary;
  const history = await ifExists(
    readFile(join(pgdata, 'pg_wal', historyFileName(timeline)), 'utf8'),
  );

  // A standby's host cannot see what waits on its primary, so the primary's own word must do.
  if (state !== 'primary' || (timeline > 1 && history === undefined)) {
    const { lastArchived } = answers.archiver;
    return lastArchived !== null && walFileKind(lastArchived) === 'segment' ? lastArchived : null;
  }
  const forkedAt = parseHistory(timeline, history ?? '').ancestors.at(-1)?.until ?? null;
  const ready = await readyFiles(pgdata);
  return lastHandedOver({ timeline, forkedAt, flushed, ready }, control.walSegmentSize);
}
