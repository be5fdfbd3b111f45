import { stat } from 'node:fs/promises';

import { resolveLinks } from '#common/files';
import type { Log } from '#common/log';
import { HOUR, MINUTE, SECOND, sum } from '#common/units';
import { primaryOn } from '#engine/generations/choose';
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
import { OtherGenerations } from './other-generations.js';
import { SpaceWatch } from './space-watch.js';

/** So long after it, a change of pg_rman.ini shows in a bucket, and what an older pgmuster has done to old backups. */
const REOPEN_BUCKET = HOUR;
const REOPEN_DIRECTORY = 15 * MINUTE;

/** How often a bucket is asked whether what a restore needs is still there. */
const RECOUNT = MINUTE;

interface Open {
  readonly repository: Repository;
  readonly others: OtherGenerations;
  readonly settings: ClusterEntry['settings'];
  /** The system identifier of the primary that ran on this host when the generation was chosen. */
  readonly primary: bigint | undefined;
  readonly until: number;
}

/** Reads one cluster's catalog and windows again and again. A bucket is only asked whether they have changed. */
export class CatalogWatch {
  readonly space = new SpaceWatch(null);

  private open: Open | undefined;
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
      this.reopen();
      throw error;
    }
  }

  /** The next look opens the repository anew, as it must after a change of its generations. */
  reopen(): void {
    this.open = undefined;
    this.last = undefined;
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
    await this.followGenerations();
    const { repository, others, settings } = await this.opened();
    const { pgdata, arclogPath } = settings;
    if (pgdata !== undefined) await tidyUp(await resolveLinks(pgdata), this.log);
    const { hasCostlyRequests } = repository.capabilities;
    const local = hasCostlyRequests
      ? `${await localState(repository, settings)} ${handedOver}`
      : '';
    const hasChanged = !hasCostlyRequests || (await this.hasChanged(repository));
    if (!hasChanged && this.last?.local === local) {
      return report(await others.addTo(this.last.seen));
    }

    // A bucket is asked this at each recount.
    if (!hasCostlyRequests) await repository.assertPresent();
    if (pgdata !== undefined) await notePrimary(repository, pgdata);
    const catalog = await repository.records.load();
    const seen = await observeRepository({ repository, arclogPath }, handedOver);
    this.last = { seen, local };
    report(await others.addTo(seen));
    assertAllReadable(catalog);
    // A backup that another host took counts too.
    await releaseBackedUp(repository, catalog, pgdata, this.log);
  }

  /** A bucket is asked at each recount, and at once while this host's primary is of another cluster. */
  private async followGenerations(): Promise<void> {
    if (!this.open) return;
    const { repository, settings, primary: before } = this.open;
    const primary = await primaryOn(settings.pgdata);
    const isOther =
      (primary ?? repository.cluster.systemIdentifier) !== repository.cluster.systemIdentifier;
    const isAsked = isOther || !repository.capabilities.hasCostlyRequests;
    const hasMoved = repository.hasGenerations && primary !== before;
    if (hasMoved || (isAsked && (await repository.isOutdated()))) this.reopen();
  }

  /** If a bucket has lost something, or has it back, all that is remembered of it is dropped. */
  private async recount(): Promise<void> {
    const { open, last } = this;
    if (!open?.repository.capabilities.hasCostlyRequests || !last) return;
    if (performance.now() - this.countedAt < RECOUNT) return;
    this.countedAt = performance.now();
    if (open.repository.format > 1 && (await open.repository.isOutdated())) return this.reopen();
    if (await isStillThere(open.repository, last.seen)) return;

    this.reopen();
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

  private async opened(): Promise<Open> {
    const { open } = this;
    const isFresh = open !== undefined && performance.now() < open.until;
    if (isFresh && open.repository.capabilities.hasCostlyRequests) return open;
    const settings = await settingsOf(this.cluster, () => {});
    if (isFresh) return { ...open, settings };

    const primary = await primaryOn(settings.pgdata);
    const repository = await openRepository({
      ...settings,
      pgdata: undefined,
      systemIdentifier: primary,
    });
    if (repository.generation !== open?.repository.generation) this.last = undefined;
    const { hasCostlyRequests } = repository.capabilities;
    repository.records.keepsListing = hasCostlyRequests;
    repository.wal.names.keepsSurvey = true;
    const until = performance.now() + (hasCostlyRequests ? REOPEN_BUCKET : REOPEN_DIRECTORY);
    return (this.open = {
      repository,
      others: new OtherGenerations(repository),
      settings,
      primary,
      until,
    });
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
