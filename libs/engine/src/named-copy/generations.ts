/**
 * A named copy's directory holds a data directory for each generation, and a link to the one that
 * is served. Replacing that link is the only step that makes a refresh count. A generation is never
 * moved, since its settings and its tablespace links hold its path.
 */
import { randomBytes } from 'node:crypto';
import { chown, readFile, readdir, readlink, rename, rm, stat, symlink } from 'node:fs/promises';
import { basename, join } from 'node:path';

import * as v from 'valibot';

import { RefreshSchema, type Refresh } from '#catalog/refresh';
import {
  LOST_AND_FOUND,
  handOverTo,
  ifExists,
  makeDirectory,
  replaceFile,
  replacementOf,
  syncPath,
  type Owner,
} from '#common/files';

import { refuseDestination } from '../restore/observe/destination-guards.js';

/** The link to the generation that is served. */
export const CURRENT = 'current';

/** Has the name of the cluster whose copy the directory holds. Without it, nothing there is touched. */
const CLAIM = 'pgmuster_copy_of';

/** In a generation that is complete. */
const RECORD = 'pgmuster_refresh.json';

const GENERATION = /^data-[0-9a-f]{12}$/;

/** A copy that the agent's file names. */
export interface CopyHome {
  readonly cluster: string;
  /** Its path has no links in it. */
  readonly directory: string;
  readonly pgBin: string | undefined;
}

export interface Generation {
  readonly pgdata: string;
  /** Unset if its record is lost. */
  readonly refresh: Refresh | undefined;
}

export async function isClaimed({ cluster, directory }: CopyHome): Promise<boolean> {
  return (await ifExists(readFile(join(directory, CLAIM), 'utf8'))) === `${cluster}\n`;
}

/** Makes the directory the copy's, if it is empty or missing. Root gives it to `owner`. */
export async function claimDirectory(home: CopyHome, owner: Owner | undefined): Promise<void> {
  if (await isClaimed(home)) return;
  const { cluster, directory } = home;
  const found = (await ifExists(readdir(directory)))?.find(
    (name) => name !== LOST_AND_FOUND && name !== replacementOf(CLAIM),
  );
  if (found !== undefined) {
    throw refuseDestination(
      `"${directory}" is not empty, and holds no named copy of "${cluster}"`,
      { directory, found },
      "Nothing was changed. Give the copy a new directory in the agent's file, and send the agent SIGHUP.",
    );
  }
  await makeDirectory(directory, 0o700, owner);
  if (owner) await chown(directory, owner.uid, owner.gid);
  await replaceFile(join(directory, CLAIM), `${cluster}\n`, { owner });
}

/** Each attempt has a path of its own, so that the clean-up of one cannot hit the next. */
export function newGeneration({ directory }: CopyHome): string {
  return join(directory, `data-${randomBytes(6).toString('hex')}`);
}

export async function currentGeneration(home: CopyHome): Promise<Generation | undefined> {
  const target = (await isClaimed(home)) && (await ifExists(readlink(linkOf(home))));
  if (!target) return undefined;
  const pgdata = join(home.directory, basename(target));
  if (!(await ifExists(stat(pgdata)))) return undefined;

  const text = await ifExists(readFile(join(pgdata, RECORD), 'utf8'));
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), RefreshSchema), text);
  return { pgdata, refresh: parsed.success ? parsed.output : undefined };
}

/** The generations that are not served: one that is being made, or what a refresh has left. */
export async function otherGenerations(home: CopyHome): Promise<string[]> {
  if (!(await isClaimed(home))) return [];
  const current = await currentGeneration(home);
  return (await readdir(home.directory))
    .filter((name) => GENERATION.test(name))
    .map((name) => join(home.directory, name))
    .filter((pgdata) => pgdata !== current?.pgdata);
}

/** Makes a generation the one that is served, atomically and durably. */
export async function makeCurrent(home: CopyHome, pgdata: string, refresh: Refresh): Promise<void> {
  const owner = handOverTo(await stat(pgdata));
  await replaceFile(join(pgdata, RECORD), `${JSON.stringify(refresh)}\n`, { owner });

  const next = replacementOf(linkOf(home));
  await rm(next, { force: true });
  await symlink(basename(pgdata), next);
  await rename(next, linkOf(home));
  await syncPath(home.directory);
}

function linkOf({ directory }: CopyHome): string {
  return join(directory, CURRENT);
}
