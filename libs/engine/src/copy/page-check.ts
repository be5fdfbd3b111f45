import { setTimeout as sleep } from 'node:timers/promises';

import { MAX_NAMED_PAGES, type PageDamage } from '#catalog/page-damage';
import { hasErrno } from '#common/errors';
import { BlockingFile } from '#common/files';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';
import type { Lsn } from '#postgres/wal/lsn';
import { firstBlockOf, type PageBuffer } from '#postgres/cluster/page-checksum';

/** Time for a write that tore a read to end, even if its process was descheduled in the middle. */
const REREAD_PAUSES = [10, 250];

export interface SuspectPage {
  readonly file: string;
  readonly block: number;
  readonly lsn: Lsn;
}

interface Failure extends SuspectPage {
  /** Unset for a page that came over a connection, and cannot be read again. */
  readonly source: string | undefined;
  readonly position: number;
}

/** Verifies PostgreSQL's page checksums in a worker, while the server may be writing the pages. */
export class PageCheck {
  private failures: Failure[] = [];

  constructor(private readonly pages: PageBuffer) {}

  /** Looks at `length` bytes at `offset` of the buffer, which were read from `position` of a file. */
  inspect(
    { path, source }: { path: string; source: unknown },
    position: number,
    offset: number,
    length: number,
  ): void {
    const first = firstBlockOf(path) + position / PAGE_SIZE;

    for (let page = 0; (page + 1) * PAGE_SIZE <= length; page++) {
      if (this.pages.isSound(offset + page * PAGE_SIZE, first + page)) continue;
      this.failures.push({
        file: path,
        source: typeof source === 'string' ? source : undefined,
        position: position + page * PAGE_SIZE,
        block: first + page,
        lsn: this.pages.lsnAt(offset + page * PAGE_SIZE),
      });
    }
  }

  /** Reads the failed pages again, and returns those that go on failing. Overwrites the buffer. */
  async confirm(): Promise<SuspectPage[]> {
    for (const pause of REREAD_PAUSES) {
      if (this.failures.every(({ source }) => source === undefined)) break;
      await sleep(pause);
      this.failures = this.failures.flatMap((failure) => {
        const { source } = failure;
        if (source === undefined) return [failure];
        return this.failsAgain(source, failure) ? [{ ...failure, lsn: this.pages.lsnAt(0) }] : [];
      });
    }
    return this.failures.map(({ file, block, lsn }) => ({ file, block, lsn }));
  }

  private failsAgain(source: string, { position, block }: Failure): boolean {
    try {
      using file = new BlockingFile(source, 'r');
      const whole = file.read(this.pages.bytes.subarray(0, PAGE_SIZE), position) === PAGE_SIZE;
      return whole && !this.pages.isSound(0, block);
    } catch (error) {
      if (hasErrno(error, 'ENOENT')) return false;
      throw error;
    }
  }
}

/**
 * A page that was written during the backup is restored from the WAL, whatever was read. An LSN
 * beyond the backup's end is no such excuse: it is damage itself.
 */
export function damageOf(
  suspects: readonly SuspectPage[],
  start: Lsn,
  stop: Lsn,
): PageDamage | null {
  const damaged = suspects
    .filter(({ lsn }) => lsn < start || lsn > stop)
    .sort((a, b) => (a.file === b.file ? a.block - b.block : a.file < b.file ? -1 : 1));
  if (damaged.length === 0) return null;
  return {
    count: damaged.length,
    pages: damaged.slice(0, MAX_NAMED_PAGES).map(({ file, block }) => ({ file, block })),
  };
}
