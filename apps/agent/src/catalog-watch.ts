import { stat } from 'node:fs/promises';

import { resolveLinks } from '#common/files';
import type { Log } from '#common/log';
import { HOUR, MINUTE, SECOND, sum } from '#common/units';
import { observeRepository, type RepositoryObservation } from '#engine/health/observe-repository';
import { isStillThere } from '#engine/health/still-there';
import { notePrimary, primaryTimeline } from '#engine/journal/sightings';
import { openRepository } from '#engine/operation';
import { releaseBackedUp } from '#engine/restore/swap/kept-cluster';
import { tidyUp } from '#engine/restore/swap/tidy-up';
import { assertAllReadable } from '#engine/validate/validate';
import type { Repository } from '#repository/repository';
import type { CatalogState } from '#workflows/outbox';

import type { ClusterEntry } from './agent-file.js';
import { settingsOf } from './cluster-settings.js';
import { SpaceWatch } from './space-watch.js';

/** So long after it, a change of pg_rman.ini shows in a bucket, and what an older pgmuster has done to old backups. */
const REOPEN_BUCKET = HOUR;
const REOPEN_DIRECTORY = 15 * MINUTE;

/** How often a bucket is asked whether what a restore needs is still there. */
const RECOUNT = MINUTE;

/** Reads one cluster's catalog and windows again and again. A bucket is only asked whether they have changed. */
export class CatalogWatch {
  readonly space = new SpaceWatch(null);

  private open:
    { repository: Repository; settings: ClusterEntry['settings']; until: number } | undefined;
  private last: { seen: RepositoryObservation; local: string } | undefined;
  /** By `performance.now`, which no setting of the clock moves. */
  private lookedAt: number | undefined;
  private countedAt = performance.now();

  constructor(
    private readonly cluster: ClusterEntry,
    private readonly log: Log,
  ) {}

  /** What the repository's backups and WAL take, once that has been measured. */
  get storedBytes(): number | null {
    const { measured } = this.space;
    return measured ? measured.backupBytes + measured.walBytes : null;
  }

  /** How long ago the repository last answered. */
  get ageSeconds(): number | null {
    return this.lookedAt === undefined ? null : (performance.now() - this.lookedAt) / SECOND;
  }

  /**
   * Hands the state to `report`, and only then throws for a record that cannot be read. `handedOver`
   * is the last WAL file that the server is done with.
   */
  async read(
    report: (state: CatalogState) => void,
    handedOver: string | null = null,
  ): Promise<void> {
    try {
      await this.look(report, handedOver);
      this.lookedAt = performance.now();
    } catch (error) {
      this.open = undefined;
      this.last = undefined;
      throw error;
    }
  }

  /** The first time this lists the whole repository, so nothing should wait for it. */
  measure(): Promise<void> {
    const { open, last } = this;
    if (!open || !last) return Promise.resolve();
    const { catalog, inventory } = last.seen.coverage;
    const revisions = new Map(catalog.backups.map(({ id, revision }) => [id, revision]));
    const wal = [...inventory.files.values()].filter(({ origin }) => origin === 'archived');
    const sign = [revisions.size, sum(revisions.values(), Number), wal.length, wal.at(-1)?.name];
    return this.space.refresh(open.repository, sign.join(' '), revisions);
  }

  private async look(
    report: (state: CatalogState) => void,
    handedOver: string | null,
  ): Promise<void> {
    await this.recount();
    const { repository, settings } = await this.opened();
    const { pgdata, arclogPath } = settings;
    if (pgdata !== undefined) await tidyUp(await resolveLinks(pgdata), this.log);
    const { hasCostlyRequests } = repository.capabilities;
    const local = hasCostlyRequests
      ? `${await localState(repository, settings)} ${handedOver}`
      : '';
    const hasChanged = !hasCostlyRequests || (await this.hasChanged(repository));
    if (!hasChanged && this.last?.local === local) return report(this.last.seen);

    // A bucket is asked this at each recount.
    if (!hasCostlyRequests) await repository.assertPresent();
    if (pgdata !== undefined) await notePrimary(repository, pgdata);
    const catalog = await repository.records.load();
    const seen = await observeRepository({ repository, arclogPath }, handedOver);
    this.last = { seen, local };
    report(seen);
    assertAllReadable(catalog);
    // A backup that another host took counts too.
    await releaseBackedUp(repository, catalog, pgdata, this.log);
  }

  /** If a bucket has lost something, or has it back, all that is remembered of it is dropped. */
  private async recount(): Promise<void> {
    const { open, last } = this;
    if (!open?.repository.capabilities.hasCostlyRequests || !last) return;
    if (performance.now() - this.countedAt < RECOUNT) return;
    this.countedAt = performance.now();
    if (await isStillThere(open.repository, last.seen)) return;

    this.open = undefined;
    this.last = undefined;
    (await this.opened()).repository.distrustCaches();
  }

  private async hasChanged({ records, wal }: Repository): Promise<boolean> {
    // Retention takes WAL away together with a change of the catalog.
    if (await records.haveChanged()) {
      wal.names.forget();
      return true;
    }
    return wal.names.haveGrown(this.last?.seen.timelines.find(({ living }) => living)?.timeline);
  }

  private async opened(): Promise<NonNullable<CatalogWatch['open']>> {
    const { open } = this;
    const isFresh = open !== undefined && performance.now() < open.until;
    if (isFresh && open.repository.capabilities.hasCostlyRequests) return open;
    const settings = await settingsOf(this.cluster, () => {});
    if (isFresh) return { ...open, settings };

    const repository = await openRepository(settings);
    const { hasCostlyRequests } = repository.capabilities;
    repository.records.keepsListing = hasCostlyRequests;
    repository.wal.names.keepsSurvey = true;
    const until = performance.now() + (hasCostlyRequests ? REOPEN_BUCKET : REOPEN_DIRECTORY);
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
