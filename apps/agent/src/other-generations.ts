import type { BackupSummary } from '#catalog/backup-summary';
import { sortCorrupt } from '#catalog/health/corrupt-backups';
import type { TimelineSummary } from '#catalog/windows';
import { summarizeGeneration, summarizeIn } from '#engine/generations/summary';
import { recoverableWindows } from '#engine/history/coverage';
import type { Repository } from '#repository/repository';
import type { CatalogState } from '#workflows/outbox';

interface Seen {
  readonly backups: readonly BackupSummary[];
  readonly timelines: readonly TimelineSummary[];
}

/** Adds a repository's other generations to the report of one. They are read again only when their catalogs change. */
export class OtherGenerations {
  private readonly seen: Map<Repository, Seen | undefined>;

  constructor(private readonly own: Repository) {
    this.seen = new Map(own.others().map((other) => [other, undefined]));
    for (const { records, capabilities } of this.seen.keys()) {
      records.keepsListing = capabilities.hasCostlyRequests;
    }
  }

  async addTo(state: CatalogState): Promise<CatalogState> {
    const { own } = this;
    if (!own.hasGenerations) return state;

    const { generation } = own;
    const backups = state.backups.map((backup): BackupSummary => ({ ...backup, generation }));
    const generations = [summarizeGeneration(own, state.timelines)];
    const lost = [...state.findings.corrupt.lost];
    for (const other of this.seen.keys()) {
      const seen = await this.look(other);
      backups.push(...seen.backups);
      generations.push(summarizeGeneration(other, seen.timelines));
      // No backup of this generation replaces one of another.
      lost.push(
        ...Object.values(sortCorrupt(seen.backups, newestValid(seen), seen.timelines)).flat(),
      );
    }

    generations.sort((a, b) => a.generation - b.generation);
    const corrupt = { ...state.findings.corrupt, lost };
    const findings = { ...state.findings, corrupt, generation, generations };
    return { backups, timelines: state.timelines, findings };
  }

  private async look(repository: Repository): Promise<Seen> {
    const { records, capabilities } = repository;
    const before = this.seen.get(repository);
    if (before && capabilities.hasCostlyRequests && !(await records.haveChanged())) return before;

    const backups = (await records.load()).backups.map((one) => summarizeIn(repository, one));
    if (before && JSON.stringify(before.backups) === JSON.stringify(backups)) return before;
    const timelines = await recoverableWindows({ repository, arclogPath: undefined });
    this.seen.set(repository, { backups, timelines });
    return { backups, timelines };
  }
}

function newestValid({ backups }: Seen): string | null {
  return backups.find(({ mode, status }) => mode !== 'archive' && status === 'OK')?.id ?? null;
}
