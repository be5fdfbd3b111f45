import type { MeasuredSpace, Space } from '#catalog/space';
import { MINUTE, SECOND } from '#common/units';
import type { Repository } from '#repository/repository';
import {
  measureFolders,
  measureRemainder,
  revisionsIn,
  spaceOf,
  type Remainder,
  type Revisions,
} from '#repository/space/measure';
import { EMPTY_INDEX, readSizeIndex, type SizeIndex } from '#repository/space/size-index';

/** This often everything is looked at, even without a sign of change. */
const INTERVAL = 15 * MINUTE;

/** Keeps the size of a repository or a mirror up to date. It writes nothing there. */
export class SpaceWatch {
  private index: SizeIndex | undefined;
  /** Both times are by `performance.now`, which no setting of the clock moves. */
  private remainder: { value: Remainder; at: number } | undefined;
  private last: { space: Space; sign: string; at: number } | undefined;
  private measuring: Promise<void> | undefined;

  /** `mirror` is null for the cluster's own repository. */
  constructor(private readonly mirror: string | null) {}

  get measured(): MeasuredSpace | undefined {
    const { last, mirror } = this;
    return last && { ...last.space, mirror, ageSeconds: (performance.now() - last.at) / SECOND };
  }

  /** `sign` changes when the backups or the WAL do. The first time may list the whole repository. */
  refresh(repository: Repository, sign: string, revisions?: Revisions): Promise<void> {
    if (this.last?.sign === sign && isRecent(this.last)) return Promise.resolve();
    return (this.measuring ??= this.measure(repository, sign, revisions).finally(
      () => (this.measuring = undefined),
    ));
  }

  private async measure(
    repository: Repository,
    sign: string,
    revisions: Revisions | undefined,
  ): Promise<void> {
    const at = performance.now();
    const known =
      this.index ?? (repository.isSealed ? EMPTY_INDEX : await readSizeIndex(repository));
    const index = await measureFolders(
      repository,
      known,
      revisions ?? (await revisionsIn(repository)),
    );
    if (!this.remainder || !isRecent(this.remainder)) {
      this.remainder = { value: await measureRemainder(repository), at };
    }
    // A mount that has gone meanwhile must not pass for an empty repository.
    if (repository.capabilities.mayLookEmpty) await repository.assertPresent();
    this.index = index;
    this.last = { space: spaceOf(index, this.remainder.value), sign, at };
  }
}

function isRecent({ at }: { at: number }): boolean {
  return performance.now() - at < INTERVAL;
}
