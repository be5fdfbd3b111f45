import { inRuns, loadAhead } from '#common/concurrency';
import { messageOf } from '#common/errors';
import { MIB } from '#common/units';

import { trackProgress, type Operation } from '../operation.js';
import { MAX_RECORD_SPAN } from '../wal/follow-wal.js';
import { isArchived, type WalSource } from '../wal/wal-source.js';
import { decodeDigests, encodeDigests, reduceDigest, type Digest, type Essence } from './digest.js';

const MAX_RUN_BYTES = 64 * MIB;
const BLOCKS_AHEAD = 4;

export interface DigestQuestion {
  /** Consecutive segments. */
  readonly sources: readonly WalSource[];
  readonly first: number;
  readonly watched: ReadonlySet<number>;
  /** Whether the index is read, and whether what is found anew is added to it. */
  readonly index: 'ignore' | 'read' | 'update';
}

export interface Folded extends Essence {
  readonly isDone: boolean;
}

type Run = Digest | Pick<Digest, 'first' | 'count'>;

/** Hands `fold` the digests of the segments in order, from the index where it has them, until it is done. */
export async function foldDigests(
  op: Operation,
  question: DigestQuestion,
  fold: (digest: Digest) => Promise<Folded>,
): Promise<void> {
  const { events, cluster } = op.repository;
  const { sources, first, index } = question;
  const advance = trackProgress(op, 'read WAL', sources.length * cluster.walSegmentSize);
  const blocks = [...new Set(sources.map((_, i) => events.blockOf(first + i)))];
  const readBlock = async (block: number): Promise<Digest[]> =>
    index === 'ignore' ? [] : decodeDigests(await events.read(block));
  const digestOf = (run: Run): Promise<Digest> =>
    'entries' in run ? Promise.resolve(run) : readRun(op, question, run);

  for await (const [block, stored] of loadAhead(blocks, BLOCKS_AHEAD, readBlock)) {
    const found: Digest[] = [];
    try {
      const runs = planBlock(op, question, block, stored);
      for await (const [run, digest] of loadAhead(runs, op.pool.size, digestOf)) {
        op.signal.throwIfAborted();
        const folded = await fold(digest);
        advance(digest.count * cluster.walSegmentSize);
        if (index === 'update' && run !== digest && isFinal(question, digest)) {
          found.push(reduceDigest(digest, folded));
        }
        if (folded.isDone) return;
      }
    } finally {
      if (found.length > 0) await store(op, block, stored, found);
    }
  }
}

/** The stored digests that can be used, and runs of segments for what lies between them. */
function planBlock(
  { repository, pool }: Operation,
  { sources, first, watched }: DigestQuestion,
  block: number,
  stored: readonly Digest[],
): Run[] {
  const { segmentsPerBlock } = repository.events;
  const end = Math.min((block + 1) * segmentsPerBlock, first + sources.length);
  const usable = stored.filter(
    (digest) =>
      sources[digest.first + digest.count - 1 - first]?.name === digest.lastName &&
      !digest.unwatched.some((filenode) => watched.has(filenode)),
  );

  const runs: Run[] = [];
  for (let next = Math.max(first, block * segmentsPerBlock); next < end;) {
    // Only the very first may reach further back, or rows would be counted twice.
    const known = usable.find((one) => one.first === next || (next === first && one.first < next));
    if (known) {
      runs.push(known);
      next = known.first + known.count;
      continue;
    }

    const until = Math.min(end, ...usable.map((one) => one.first).filter((at) => at > next));
    const numbers = Array.from({ length: until - next }, (_, i) => next + i);
    const longest = Math.ceil(MAX_RUN_BYTES / repository.cluster.walSegmentSize);
    const size = Math.min(longest, Math.ceil(numbers.length / pool.size));
    // The last archived segment may end in a record that is not whole yet, and later ones still grow.
    const settled = numbers.findIndex((number) => !isFollowedInArchive(sources, number - first));
    const parts =
      settled < 0
        ? [numbers]
        : [numbers.slice(0, settled), [numbers[settled]!], numbers.slice(settled + 1)];
    for (const run of parts.flatMap((part) => inRuns(part, size))) {
      runs.push({ first: run[0]!, count: run.length });
    }
    next = until;
  }
  return runs;
}

function isFollowedInArchive(sources: readonly WalSource[], index: number): boolean {
  return index + 1 < sources.length && isArchived(sources[index + 1]!);
}

function readRun(
  { pool, repository }: Operation,
  question: DigestQuestion,
  { first, count }: Run,
): Promise<Digest> {
  const start = first - question.first;
  const beyond = Math.ceil(MAX_RECORD_SPAN / repository.cluster.walSegmentSize);
  const sources = question.sources.slice(start, start + count + beyond);
  return pool.run('digestSegments', {
    sources,
    first,
    count,
    watched: [...question.watched],
  });
}

function isFinal({ sources, first }: DigestQuestion, digest: Digest): boolean {
  const start = digest.first - first;
  return (
    digest.endsIn === undefined && sources.slice(start, start + digest.count).every(isArchived)
  );
}

/** A repository that is full or read-only only makes the next look slower. */
async function store(
  { repository, log }: Operation,
  block: number,
  stored: readonly Digest[],
  found: readonly Digest[],
): Promise<void> {
  const overlap = (a: Digest, b: Digest): boolean =>
    a.first < b.first + b.count && b.first < a.first + a.count;
  const kept = stored.filter((old) => !found.some((digest) => overlap(old, digest)));
  await repository.events
    .write(block, encodeDigests([...kept, ...found]))
    .catch((error: unknown) =>
      log('debug', `cannot add to the index of events: ${messageOf(error)}`),
    );
}
