import { addSpaces, type MeasuredSpace, type Space } from '#catalog/space';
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

interface Part {
  readonly index: SizeIndex;
  readonly remainder: { readonly value: Remainder; readonly at: number };
}

/** Keeps the size of a repository or a mirror up to date. It writes nothing there. */
export class SpaceWatch {
  /** By generation. All times are by `performance.now`, which no setting of the clock moves. */
  private parts = new Map<number, Part>();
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
    const parts = new Map([[repository.generation, await this.measurePart(repository, revisions)]]);
    for (const other of repository.others()) {
      parts.set(other.generation, await this.measurePart(other, undefined));
    }
    // A mount that has gone meanwhile must not pass for an empty repository.
    if (repository.capabilities.mayLookEmpty) await repository.assertPresent();
    this.parts = parts;
    const spaces = [...parts.values()].map(({ index, remainder }) =>
      spaceOf(index, remainder.value),
    );
    this.last = { space: addSpaces(spaces), sign, at };
  }

  private async measurePart(
    repository: Repository,
    revisions: Revisions | undefined,
  ): Promise<Part> {
    const at = performance.now();
    const before = this.parts.get(repository.generation);
    const known =
      before?.index ?? (repository.isSealed ? EMPTY_INDEX : await readSizeIndex(repository));
    const index = await measureFolders(
      repository,
      known,
      revisions ?? (await revisionsIn(repository)),
    );
    const remainder =
      before && isRecent(before.remainder)
        ? before.remainder
        : { value: await measureRemainder(repository), at };
    return { index, remainder };
  }
}

function isRecent({ at }: { at: number }): boolean {
  return performance.now() - at < INTERVAL;
}
