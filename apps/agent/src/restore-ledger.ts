import { access, constants, readFile, readdir, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

import * as v from 'valibot';

import { PgmusterError } from '#common/errors';
import { ifExists, makeDirectory, replaceFile } from '#common/files';
import type { Log } from '#common/log';
import { DAY } from '#common/units';
import { homeDirectory } from '#common/user';

import type { AgentFile } from './agent-file.js';
import { CopyRegister } from './copy-register.js';
import { KnownMirrors } from './known-mirrors.js';

/** Longer than a signed job is valid. */
const MEMORY = 30 * DAY;

const EntrySchema = v.object({
  /** The next step must begin by this time, however long the last one took. */
  continueBy: v.number(),
  /** The last run that was cancelled. */
  cancelled: v.number(),
  /** The result of each step that has finished. */
  done: v.record(v.string(), v.record(v.string(), v.unknown())),
});

const MemberFilesSchema = v.object({
  /** In base64, by their names in the data directory. */
  files: v.record(v.string(), v.string()),
  /** Of Patroni's postgresql.conf. Null when it has none, as after the loss of the data directory. */
  configDirectory: v.nullable(v.string()),
  port: v.nullable(v.number()),
});

export type MemberFiles = v.InferOutput<typeof MemberFilesSchema>;
export type LedgerEntry = v.InferOutput<typeof EntrySchema>;

/**
 * How far each restore has come on this host. The queue is not asked: whoever can write to it could
 * put a finished restore back.
 */
export class RestoreLedger {
  private last: Promise<void> = Promise.resolve();

  readonly copies: CopyRegister;
  readonly mirrors: KnownMirrors;

  private constructor(readonly folder: string) {
    this.copies = new CopyRegister(join(folder, 'copies'));
    this.mirrors = new KnownMirrors(join(folder, 'mirrors'));
  }

  static async open({ name, statePath }: AgentFile, log: Log): Promise<RestoreLedger> {
    const home = process.env.PGMUSTER_HOME || process.env.STATE_DIRECTORY;
    const lastResort = join(tmpdir(), `pgmuster-${process.getuid?.()}`);
    const ownHome = (await ifExists(stat(homeDirectory()))) && join(homeDirectory(), '.pgmuster');
    const bases = statePath ? [statePath] : [home, ownHome, lastResort].filter((base) => !!base);

    for (const base of bases) {
      const folder = join(base!, `restores-of-${name}`);
      if (!(await isOurs(folder))) continue;
      if (base === lastResort) {
        log(
          'warning',
          `keeping the record of restores in "${base}": set statePath to a lasting directory`,
        );
      }
      await forgetOld(folder);
      return new RestoreLedger(folder);
    }
    throw new PgmusterError(
      'INVALID_SETTINGS',
      'the agent has no directory for its record of restores',
      {
        facts: { tried: bases.join(', ') },
        hint: "Set statePath in the agent file to a directory of the agent's user.",
      },
    );
  }

  async read(workflowId: string): Promise<LedgerEntry> {
    const hint =
      'It says how far a restore has come on this host. Look at the cluster, and start a new restore if it needs one.';
    const entry = await readRecord(join(this.folder, workflowId), EntrySchema, hint);
    return entry ?? { continueBy: 0, cancelled: 0, done: {} };
  }

  /** A member's own settings are kept here, since a restore that is cut off may have erased them. */
  keepMemberFiles(cluster: string, files: MemberFiles): Promise<void> {
    return replaceFile(join(this.folder, `files-of-${cluster}`), JSON.stringify(files));
  }

  memberFiles(cluster: string): Promise<MemberFiles | undefined> {
    const hint =
      "It has this member's own settings from before a restore. Check those in its data directory, remove the file, and restore again.";
    return readRecord(join(this.folder, `files-of-${cluster}`), MemberFilesSchema, hint);
  }

  /** The replication slot that the agent has made on a cluster's server. */
  slotOf(cluster: string): Promise<string | undefined> {
    return ifExists(readFile(join(this.folder, 'slots', cluster), 'utf8'));
  }

  async noteSlot(cluster: string, slot: string | undefined): Promise<void> {
    const path = join(this.folder, 'slots', cluster);
    await makeDirectory(dirname(path), 0o700);
    await (slot === undefined ? rm(path, { force: true }) : replaceFile(path, slot));
  }

  /** Records that something is done. */
  note(workflowId: string, key: string, result: Record<string, unknown> = {}): Promise<void> {
    return this.update(workflowId, ({ done }) => ({ done: { ...done, [key]: result } }));
  }

  /** Changes take turns, so that none is lost. */
  update(workflowId: string, change: (entry: LedgerEntry) => Partial<LedgerEntry>): Promise<void> {
    const turn = this.last.then(async () => {
      const entry = await this.read(workflowId);
      await replaceFile(
        join(this.folder, workflowId),
        JSON.stringify({ ...entry, ...change(entry) }),
      );
    });
    this.last = turn.catch(() => {});
    return turn;
  }
}

/** Undefined when there is none. A damaged one must not pass for none, or a restore could run twice. */
async function readRecord<T>(
  path: string,
  schema: v.GenericSchema<unknown, T>,
  hint: string,
): Promise<T | undefined> {
  const text = await ifExists(readFile(path, 'utf8'));
  if (text === undefined) return undefined;
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), schema), text);
  if (parsed.success) return parsed.output;
  throw new PgmusterError('CORRUPT_DATA', `"${path}" is damaged`, { facts: { path }, hint });
}

async function isOurs(folder: string): Promise<boolean> {
  try {
    await makeDirectory(folder, 0o711);
    await access(folder, constants.W_OK);
    return (await stat(folder)).uid === process.getuid?.();
  } catch {
    return false;
  }
}

async function forgetOld(folder: string): Promise<void> {
  for (const name of await readdir(folder)) {
    const stats = await ifExists(stat(join(folder, name)));
    if (stats?.isFile() && stats.mtimeMs < Date.now() - MEMORY) {
      await rm(join(folder, name), { force: true });
    }
  }
}
