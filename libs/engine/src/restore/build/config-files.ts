import { existsSync } from 'node:fs';
import { readFile, readdir, rm, stat } from 'node:fs/promises';
import { dirname, join, relative, resolve } from 'node:path';

import { REMOTE_PGDATA } from '#catalog/backup-record';
import { ifExists, isWithin, makeDirectory, replaceFile } from '#common/files';
import { editConf } from '#postgres/conf/conf-edit';
import { confLine, type ConfSetting } from '#postgres/conf/conf-file';
import { MAX_INCLUDE_DEPTH, includedBy } from '#postgres/conf/conf-tree';

import type { Operation } from '../../operation.js';
import { EXTERNAL_FILES } from '../../own-files.js';
import type { RestorePlan } from '../decide/plan.js';
import type { FileAccess } from './file-access.js';

/** pg_rman's name, which its users' scripts know. */
export const RECOVERY_CONF = 'pg_rman_recovery.conf';

/** In the data directory: included files that could not go back to where they were. */
const MOVED_FILES = 'pgmuster_config';

export const DISABLED = '# disabled by pgmuster: ';

const STAND_IN = '# added by pgmuster: the settings of this cluster are elsewhere';

/** Left over from an earlier recovery or a standby, these would steer or stall this one. */
export const INHERITED =
  /^(recovery_target.*|restore_command|recovery_end_command|archive_cleanup_command|recovery_min_apply_delay)$/;

/** A cluster that is restored elsewhere would share these with the original. */
const ORIGINALS_OWN = /^(external_pid_file|stats_temp_directory)$/;
const NAMES_A_FILE = /^(hba_file|ident_file|include|include_if_exists|include_dir)$/;

/** Puts the settings files of a restored cluster in place, and cuts their ties to the original. */
export class ConfigFiles {
  private readonly pgdata: string;
  private readonly moved: boolean;
  /** Where each file and folder from outside the data directory is now. */
  private readonly places = new Map<string, string>();
  private readonly installed = new Set<string>();

  constructor(
    private readonly op: Operation,
    private readonly plan: RestorePlan,
    private readonly access: FileAccess,
    /** Called before a file that may lie outside the data directory is changed. */
    private readonly remember?: (path: string) => Promise<void>,
  ) {
    this.pgdata = plan.destination.pgdata;
    this.moved = plan.chain[0]!.content.source.pgdata !== this.pgdata;
  }

  async settle(): Promise<void> {
    const { pgdata, plan } = this;
    const { configFile, source } = plan.chain[0]!.content;
    const { mainFile, survives } = plan.config;

    if (!survives) await this.installExternal();
    await rm(join(pgdata, EXTERNAL_FILES), { recursive: true, force: true });

    const original = source.pgdata || pgdata;
    const inside = join(pgdata, 'postgresql.conf');
    if (mainFile !== inside) await this.dropOrAdjust(inside, join(original, 'postgresql.conf'));
    if (plan.config.takesInclude || !survives) {
      await this.adjust(mainFile, configFile ?? join(original, 'postgresql.conf'), 0);
    }
    await this.adjust(
      join(pgdata, 'postgresql.auto.conf'),
      join(original, 'postgresql.auto.conf'),
      0,
    );
    await this.fillIn();
    await this.installOwnFiles();
  }

  /** They are this directory's own, so only what is left of an earlier recovery is taken out. */
  private async installOwnFiles(): Promise<void> {
    for (const [name, content] of this.plan.request.ownFiles ?? []) {
      const path = join(this.pgdata, name);
      await replaceFile(path, content, this.access);
      if (!/^postgresql\..*conf$/.test(name)) continue;
      await editConf(path, { replace: withoutRecovery, drops: isEndedInclude }, this.access);
    }
  }

  /** A file that is still there outside the data directory is newer than the backup's, and stays. */
  private async installExternal(): Promise<void> {
    const root = join(this.pgdata, EXTERNAL_FILES);
    const { owner } = this.access;

    for (const entry of (await ifExists(readdir(root, { recursive: true, withFileTypes: true }))) ??
      []) {
      const stored = join(entry.parentPath, entry.name);
      const original = stored.slice(root.length);
      const path = await this.newPlaceOf(original);
      this.places.set(original, path);

      const isInside = isWithin(this.pgdata, path);
      if (entry.isDirectory() && (await readdir(stored)).length > 0) continue;
      await makeDirectory(
        entry.isDirectory() ? path : dirname(path),
        isInside ? 0o700 : 0o755,
        owner,
      );
      if (entry.isDirectory() || (!isInside && (await ifExists(stat(path))))) continue;

      await this.remember?.(path);
      await replaceFile(path, await readFile(stored), {
        owner,
        mode: (await stat(stored)).mode & 0o777,
      });
      this.installed.add(path);
      if (!isInside) this.op.log('info', `put "${path}" back`);
    }
  }

  private async newPlaceOf(original: string): Promise<string> {
    const { configFile } = this.plan.chain[0]!.content;
    const { mainFile } = this.plan.config;

    if (original === configFile) return mainFile;
    if (configFile !== null && isWithin(dirname(configFile), original)) {
      return join(dirname(mainFile), relative(dirname(configFile), original));
    }
    // No file is made outside the places that the plan names.
    const goesBack = !this.moved && (await ifExists(stat(original)));
    return goesBack ? original : join(this.pgdata, MOVED_FILES, original);
  }

  /** Edits `file`, which was at `original`, and all that it includes. */
  private async adjust(file: string, original: string, depth: number): Promise<void> {
    const includes: Array<{ setting: ConfSetting; was: string }> = [];

    const replace = (setting: ConfSetting, line: string): string | null | undefined => {
      const { name, value } = setting;
      const inherited = withoutRecovery(setting, line);
      if (inherited !== undefined || !this.isRestored(file)) return inherited;
      if (this.moved && ORIGINALS_OWN.test(name)) return disabled(line);
      if (name === 'data_directory') return this.dataDirectoryLine(file, line);
      if (!NAMES_A_FILE.test(name)) return undefined;

      const was = resolve(dirname(original), value);
      const now = this.placeOf(was);
      if (this.isUnseen(name, now)) {
        this.op.log(
          'warning',
          `${name} names "${value}", which a remote backup lacks; that line is disabled`,
        );
        return disabled(line);
      }
      if (name === 'include_dir' && now === was) this.warnOfLostFiles(was);
      if (name.startsWith('include')) includes.push({ setting: { name, value: now }, was });
      return now === resolve(dirname(file), value) ? undefined : confLine(name, now);
    };
    await this.remember?.(file);
    await editConf(file, { replace, drops: isEndedInclude }, this.access);

    for (const { setting, was } of depth < MAX_INCLUDE_DEPTH ? includes : []) {
      for (const path of await includedBy(setting, file)) {
        if (!this.isRestored(path)) continue;
        await this.adjust(path, join(was, relative(setting.value, path)), depth + 1);
      }
    }
  }

  /** What lies outside a remote server's data directory was never sent. A file of that path here is another's. */
  private isUnseen(setting: string, path: string): boolean {
    if (this.plan.chain[0]!.content.source.pgdata !== REMOTE_PGDATA) return false;
    return !isWithin(this.pgdata, path) || (setting !== 'include_if_exists' && !existsSync(path));
  }

  /** The folder is still there and is not ours to add to, so the server goes without them. */
  private warnOfLostFiles(folder: string): void {
    for (const [original, path] of this.places) {
      if (dirname(original) !== folder || path === original) continue;
      this.op.log(
        'warning',
        `"${original}" is gone, so its settings do not apply; the backup's copy is "${path}"`,
      );
    }
  }

  /** Other files may be shared with other clusters, or be root's, and are not ours to edit. */
  private isRestored(path: string): boolean {
    const isPreserved = this.plan.destination.preserved.some((one) => isWithin(one, path));
    return (isWithin(this.pgdata, path) && !isPreserved) || this.installed.has(path);
  }

  private placeOf(original: string): string {
    const { source } = this.plan.chain[0]!.content;
    const wasInside = source.pgdata !== '' && isWithin(source.pgdata, original);
    return wasInside
      ? join(this.pgdata, relative(source.pgdata, original))
      : (this.places.get(original) ?? original);
  }

  private dataDirectoryLine(file: string, line: string): string | undefined {
    if (!this.moved) return undefined;
    return isWithin(this.pgdata, file) ? disabled(line) : confLine('data_directory', this.pgdata);
  }

  /** The stand-in that an earlier restore wrote leads to that cluster's settings. */
  private async dropOrAdjust(file: string, original: string): Promise<void> {
    if ((await ifExists(readFile(file, 'latin1')))?.startsWith(STAND_IN)) await rm(file);
    else await this.adjust(file, original, 0);
  }

  /** Lets "pg_ctl -D" start the cluster wherever its settings are, and when the backup had none. */
  private async fillIn(): Promise<void> {
    const { pgdata, access } = this;
    const { mainFile } = this.plan.config;
    const inside = join(pgdata, 'postgresql.conf');
    const isRemote = this.plan.chain[0]!.content.source.pgdata === REMOTE_PGDATA;
    if (await ifExists(stat(inside))) {
      if (isRemote && mainFile === inside) await this.fillInLogins();
      return;
    }

    const beside = (name: string): string => join(dirname(mainFile), name);
    if (mainFile !== inside) {
      const lines = [
        confLine('hba_file', beside('pg_hba.conf')),
        confLine('ident_file', beside('pg_ident.conf')),
        confLine('include', mainFile),
      ];
      return editConf(inside, { append: [STAND_IN, ...lines] }, access);
    }

    this.op.log(
      'warning',
      'the backup has no postgresql.conf, so the cluster gets default settings; give -G to use your own',
    );
    await editConf(inside, { append: ['# added by pgmuster: the backup had no settings'] }, access);
    await this.fillInLogins();
  }

  private async fillInLogins(): Promise<void> {
    const path = join(this.pgdata, 'pg_hba.conf');
    if (await ifExists(stat(path))) return;
    this.op.log(
      'warning',
      `the backup has no pg_hba.conf, so "${path}" lets in only local users by their own names`,
    );
    await replaceFile(path, 'local all all peer\n', this.access);
  }
}

/** What becomes of a line of an earlier recovery. Undefined for any other line. */
function withoutRecovery(setting: ConfSetting, line: string): string | null | undefined {
  if (includesRecovery(setting)) return null;
  return INHERITED.test(setting.name) ? disabled(line) : undefined;
}

export function includesRecovery({ name, value }: ConfSetting): boolean {
  return name.startsWith('include') && value.endsWith(RECOVERY_CONF);
}

/** The line that included an earlier recovery's settings, until that ended. */
function isEndedInclude(line: string): boolean {
  return line.startsWith(`${DISABLED}include`) && line.includes(RECOVERY_CONF);
}

function disabled(line: string): string {
  return DISABLED + line;
}
