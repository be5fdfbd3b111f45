import { stat } from 'node:fs/promises';

import { summarize } from '#catalog/backup-summary';
import { resolveLinks } from '#common/files';
import type { Log } from '#common/log';
import { HOUR, MINUTE } from '#common/units';
import { recoverableWindows } from '#engine/history/coverage';
import { notePrimary, primaryTimeline } from '#engine/journal/sightings';
import { openRepository } from '#engine/operation';
import { releaseBackedUp } from '#engine/restore/swap/kept-cluster';
import { tidyUp } from '#engine/restore/swap/tidy-up';
import { assertAllReadable } from '#engine/validate/validate';
import type { Repository } from '#repository/repository';
import type { CatalogState } from '#workflows/outbox';

import type { ClusterEntry } from './agent-file.js';
import { settingsOf } from './cluster-settings.js';

/** So long after it, a change of pg_rman.ini shows in a bucket, and what an older pgmuster has done to old backups. */
const REOPEN_BUCKET = HOUR;
const REOPEN_DIRECTORY = 15 * MINUTE;

/** Reads one cluster's catalog and windows again and again. A bucket is only asked whether they have changed. */
export class CatalogWatch {
  private open:
    { repository: Repository; settings: ClusterEntry['settings']; until: number } | undefined;
  private last: { state: CatalogState; local: string } | undefined;

  constructor(
    private readonly cluster: ClusterEntry,
    private readonly log: Log,
  ) {}

  /** Hands the state to `report`, and only then throws for a record that cannot be read. */
  async read(report: (state: CatalogState) => void): Promise<void> {
    try {
      await this.look(report);
    } catch (error) {
      this.open = undefined;
      this.last = undefined;
      throw error;
    }
  }

  private async look(report: (state: CatalogState) => void): Promise<void> {
    const { repository, settings } = await this.opened();
    const { pgdata, arclogPath } = settings;
    if (pgdata !== undefined) await tidyUp(await resolveLinks(pgdata), this.log);
    const { hasCostlyRequests, mayLookEmpty } = repository.capabilities;
    const local = hasCostlyRequests ? await localState(repository, settings) : '';
    const hasChanged = !hasCostlyRequests || (await this.hasChanged(repository));
    if (!hasChanged && this.last?.local === local) return report(this.last.state);

    if (pgdata !== undefined) await notePrimary(repository, pgdata);
    const catalog = await repository.records.load();
    const timelines = await recoverableWindows({ repository, arclogPath });
    // The bare mount point of a repository that has gone looks like one without backups.
    if (mayLookEmpty || catalog.backups.length === 0) await repository.assertPresent();
    this.last = { state: { backups: catalog.backups.map(summarize), timelines }, local };
    report(this.last.state);
    assertAllReadable(catalog);
    // A backup that another host took counts too.
    await releaseBackedUp(repository, catalog, pgdata, this.log);
  }

  private async hasChanged({ records, wal }: Repository): Promise<boolean> {
    // Retention takes WAL away together with a change of the catalog.
    if (await records.haveChanged()) {
      wal.names.forget();
      return true;
    }
    return wal.names.haveGrown(this.last?.state.timelines.find(({ living }) => living)?.timeline);
  }

  private async opened(): Promise<NonNullable<CatalogWatch['open']>> {
    const { open } = this;
    const isFresh = open !== undefined && Date.now() < open.until;
    if (isFresh && open.repository.capabilities.hasCostlyRequests) return open;
    const settings = await settingsOf(this.cluster, () => {});
    if (isFresh) return { ...open, settings };

    const repository = await openRepository(settings);
    const { hasCostlyRequests } = repository.capabilities;
    repository.records.keepsListing = hasCostlyRequests;
    repository.wal.names.keepsSurvey = true;
    const until = Date.now() + (hasCostlyRequests ? REOPEN_BUCKET : REOPEN_DIRECTORY);
    return (this.open = { repository, settings, until });
  }
}

/** What the windows depend on besides the bucket. */
async function localState(
  repository: Repository,
  { pgdata, arclogPath }: ClusterEntry['settings'],
): Promise<string> {
  const timeline = pgdata && (await primaryTimeline(repository, pgdata));
  const archive =
    arclogPath === undefined ? undefined : await stat(arclogPath).catch(() => undefined);
  return `${timeline} ${archive?.mtimeMs}`;
}
