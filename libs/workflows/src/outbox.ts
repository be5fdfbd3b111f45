import { hash } from 'node:crypto';

import type { BackupSummary } from '#catalog/backup-summary';
import type { RepositoryFindings } from '#catalog/health/evidence';
import type { TimelineSummary } from '#catalog/windows';

import { parseJobId } from './flow.js';
import type { AgentReport, CatalogChange, LogLine } from './reports.js';

/** What can wait does so this long, in milliseconds, for other news to travel with. */
const GATHERING_TIME = 250;

const MAX_WAITING_LINES = 1000;
const MAX_LINE_LENGTH = 2000;

export interface CatalogState {
  readonly backups: readonly BackupSummary[];
  readonly timelines: readonly TimelineSummary[];
  readonly findings: RepositoryFindings;
}

interface Sent {
  readonly digest: string;
  /** Of each backup, by its id. */
  readonly hashes: ReadonlyMap<string, string>;
}

/** Gathers an agent's news into few reports, in order, with only the changes of each catalog. */
export class Outbox {
  private readonly sent = new Map<string, Sent>();
  private readonly catalogs = new Map<string, CatalogState>();
  private readonly workflows = new Set<string>();
  private logs: LogLine[] = [];
  private timer: NodeJS.Timeout | undefined;
  private sending: Promise<void> = Promise.resolve();
  private next: Promise<void> | undefined;

  constructor(
    private readonly agent: string,
    private readonly deliver: (report: AgentReport) => Promise<void>,
    private readonly onError: (error: unknown) => void,
  ) {}

  digestOf(cluster: string): string | null {
    return this.sent.get(cluster)?.digest ?? null;
  }

  /** The next report of this catalog is a whole one. */
  forget(cluster: string): void {
    this.sent.delete(cluster);
  }

  addCatalog(cluster: string, state: CatalogState): void {
    this.catalogs.set(cluster, state);
  }

  addLog(jobId: string | undefined, level: string, text: string): void {
    const job = parseJobId(jobId);
    if (!job || this.logs.length >= MAX_WAITING_LINES) return;
    const message = text.slice(0, MAX_LINE_LENGTH);
    this.logs.push({ ...job, at: new Date().toISOString(), level, message });
    this.sendSoon();
  }

  /** Somebody waits for the end of a workflow, so that goes `atOnce`. */
  addMove(jobId: string | undefined, atOnce = false): void {
    const job = parseJobId(jobId);
    if (!job) return;
    this.workflows.add(job.workflowId);
    if (atOnce) void this.flush();
    else this.sendSoon();
  }

  /** Resolves once the catalogs and logs so far are in the queue, or have failed to get there. */
  flush(): Promise<void> {
    return (this.next ??= this.sending.then(() => {
      this.next = undefined;
      return (this.sending = this.send().catch(this.onError));
    }));
  }

  private sendSoon(): void {
    this.timer ??= setTimeout(() => void this.flush(), GATHERING_TIME).unref();
  }

  private async send(): Promise<void> {
    const changes = [...this.catalogs].flatMap(
      ([cluster, state]) => this.changeOf(cluster, state) ?? [],
    );
    const logs = this.logs;
    const workflows = [...this.workflows];
    clearTimeout(this.timer);
    this.logs = [];
    this.timer = undefined;
    this.catalogs.clear();
    this.workflows.clear();
    if (changes.length + logs.length + workflows.length === 0) return;

    const catalogs = changes.map(({ change }) => change);
    await this.deliver({
      kind: 'activity',
      agent: this.agent,
      catalogs,
      logs,
      workflows,
    });
    for (const { change, hashes } of changes) {
      const isForgotten = change.base !== null && !this.sent.has(change.cluster);
      if (!isForgotten) this.sent.set(change.cluster, { digest: change.digest, hashes });
    }
  }

  private changeOf(
    cluster: string,
    { backups, timelines, findings }: CatalogState,
  ): { change: CatalogChange; hashes: Sent['hashes'] } | undefined {
    const hashOf = (value: unknown): string => hash('sha1', JSON.stringify(value), 'base64');
    const hashes = new Map(backups.map((backup) => [backup.id, hashOf(backup)]));
    const digest = hashOf([[...hashes.values()], timelines, findings]);
    const before = this.sent.get(cluster);
    if (before?.digest === digest) return undefined;

    const change = {
      cluster,
      base: before?.digest ?? null,
      digest,
      backups: backups.filter(({ id }) => before?.hashes.get(id) !== hashes.get(id)),
      removed: [...(before?.hashes.keys() ?? [])].filter((id) => !hashes.has(id)),
      timelines: [...timelines],
      findings,
    };
    return { change, hashes };
  }
}
