import { sum } from '#common/units';
import { packKey } from '#repository/layout';
import { noteKey, writePackNote, type NotedPiece } from '#repository/packs/pack-notes';
import type { GroupRef } from '#repository/packs/page-group';
import type { Repository } from '#repository/repository';

/** Lets the next backup reuse this one's packs in a bucket, and reuses those that the last one left. */
export class ReusablePacks {
  /** The earlier groups that the manifest is to name. */
  readonly used = new Set<GroupRef>();
  reusedPages = 0;

  private readonly earlier: ReadonlyMap<string, NotedPiece[]>;
  private readonly open = new Map<string, NotedPiece[]>();
  private readonly noted: string[] = [];
  private readonly writes: Array<Promise<void>> = [];

  constructor(
    private readonly repository: Repository,
    private readonly backupId: string,
    private readonly left: readonly NotedPiece[],
  ) {
    this.earlier = Map.groupBy(left, ({ path, slice }) => `${slice} ${path}`);
  }

  /** Any order will do, as long as the manifest has the one that the pages were compared by. */
  piecesOf(path: string, slice: number): NotedPiece[] | undefined {
    return this.earlier.get(`${slice} ${path}`);
  }

  add(pieces: readonly NotedPiece[], endsPack: boolean): void {
    const pack = pieces[0]?.group.pack;
    if (pack === undefined) return;
    const all = [...(this.open.get(pack) ?? []), ...pieces];
    if (!endsPack) return void this.open.set(pack, all);

    this.open.delete(pack);
    this.noted.push(pack);
    // Without its note a pack is only stored again.
    this.writes.push(writePackNote(this.repository, all).catch(() => {}));
  }

  get keptBytes(): number {
    const packs = new Set(this.used.values().map(({ pack }) => pack));
    const ends = Map.groupBy(
      this.left.filter(({ group }) => packs.has(group.pack)),
      ({ group }) => group.pack,
    );
    return sum([...ends.values()], (pieces) =>
      pieces.reduce((end, { group }) => Math.max(end, group.offset + group.length), 0),
    );
  }

  /** Once the manifest is stored: removes the notes, and the earlier packs that it does not name. */
  async tidy(): Promise<void> {
    await Promise.all(this.writes);
    const earlier = [...new Set(this.left.map(({ group }) => group.pack))];
    const used = new Set(this.used.values().map(({ pack }) => pack));
    await this.repository.store.delete([
      ...[...this.noted, ...earlier].map((pack) => noteKey(this.backupId, pack)),
      ...earlier.filter((pack) => !used.has(pack)).map((pack) => packKey(this.backupId, pack)),
    ]);
  }
}
