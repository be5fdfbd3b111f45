import { freeNow } from '#common/memory';
import { KIB, MIB } from '#common/units';

/** A range of an object that never changes. */
export interface Extent {
  readonly key: string;
  readonly start: number;
  readonly end: number;
}

/** What is fetched and not yet used stays within this. */
const BUDGET = 48 * MIB;
const MAX_BLOCKS_UNDER_WAY = 16;

/** Neighbours are fetched as one up to this size, over a gap that costs less than a request. */
const MAX_MERGED = 2 * MIB;
const MAX_GAP = 16 * KIB;

interface Block {
  readonly key: string;
  readonly start: number;
  end: number;
  /** The numbers of the steps that read it. */
  readonly users: Set<number>;
  bytes?: Promise<Buffer>;
}

/**
 * Fetches what a row of steps will read before they ask, each byte once. What does not fit the
 * budget is left out, and its reader fetches it then.
 */
export class ReadAhead implements Disposable {
  /** In the order of their first use. */
  private readonly blocks: Block[];
  private readonly held = new Set<Block>();
  private readonly finished = new Set<number>();
  private next = 0;
  private heldBytes = 0;
  private underWay = 0;

  constructor(
    needs: ReadonlyArray<readonly Extent[]>,
    private readonly fetch: (extent: Extent) => Promise<Buffer>,
    private readonly onEnd: () => void,
  ) {
    this.blocks = withinBudget(merged(needs));
    this.fill();
  }

  /** The bytes from `start` on, if the range is one that is fetched ahead. They end early with their object. */
  find({ key, start, end }: Extent): Promise<Buffer> | undefined {
    const covers = (block: Block): boolean =>
      block.key === key && block.start <= start && end <= block.end;
    let block = this.held.values().find(covers);
    if (!block) {
      // Its reader has caught up with the fetching.
      block = this.blocks.slice(this.next, this.next + 4 * MAX_BLOCKS_UNDER_WAY).find(covers);
      if (!block || this.isSpent(block)) return undefined;
      this.begin(block);
    }
    const from = start - block.start;
    return block.bytes!.then((bytes) => bytes.subarray(from));
  }

  /** A step has read all that it will. */
  done(step: number): void {
    this.finished.add(step);
    for (const block of this.held) {
      if (!this.isSpent(block)) continue;
      this.held.delete(block);
      this.heldBytes -= block.end - block.start;
      // Whoever has found it copies it as soon as it is there.
      block.bytes!.then(
        (bytes) => setImmediate(freeNow, bytes),
        () => {},
      );
      block.bytes = undefined;
    }
    this.fill();
  }

  [Symbol.dispose](): void {
    this.next = this.blocks.length;
    this.held.clear();
    this.onEnd();
  }

  private isSpent({ users }: Block): boolean {
    return users.values().every((step) => this.finished.has(step));
  }

  private fill(): void {
    for (; this.next < this.blocks.length && this.underWay < MAX_BLOCKS_UNDER_WAY; this.next++) {
      const block = this.blocks[this.next]!;
      if (block.bytes || this.isSpent(block)) continue;
      if (this.heldBytes + block.end - block.start > BUDGET) return;
      this.begin(block);
    }
  }

  private begin(block: Block): void {
    this.held.add(block);
    this.heldBytes += block.end - block.start;
    this.underWay++;
    block.bytes = this.fetch(block);
    // Its reader hears of a failure.
    void block.bytes
      .catch(() => {})
      .then(() => {
        this.underWay--;
        this.fill();
      });
  }
}

function merged(needs: ReadonlyArray<readonly Extent[]>): Block[] {
  const uses = needs.flatMap((extents, step) => extents.map((extent) => ({ ...extent, step })));
  const blocks: Block[] = [];
  for (const inObject of Map.groupBy(uses, ({ key }) => key).values()) {
    let last: Block | undefined;
    for (const { key, start, end, step } of inObject.sort((a, b) => a.start - b.start)) {
      const joins =
        last &&
        (start < last.end || (start - last.end <= MAX_GAP && end - last.start <= MAX_MERGED));
      if (!joins) blocks.push((last = { key, start, end, users: new Set() }));
      last!.end = Math.max(last!.end, end);
      last!.users.add(step);
    }
  }
  return blocks;
}

/** No step may keep more than the budget alive, since a block stays from its first use to its last. */
function withinBudget(blocks: readonly Block[]): Block[] {
  const spans = blocks.map((block) => {
    const steps = [...block.users].sort((a, b) => a - b);
    return { block, first: steps[0]!, last: steps.at(-1)!, size: block.end - block.start };
  });

  let alive: typeof spans = [];
  const chosen: Block[] = [];
  for (const span of spans.sort((a, b) => a.first - b.first)) {
    alive = alive.filter(({ last }) => last >= span.first);
    if (alive.reduce((total, { size }) => total + size, span.size) > BUDGET) continue;
    alive.push(span);
    chosen.push(span.block);
  }
  return chosen;
}
