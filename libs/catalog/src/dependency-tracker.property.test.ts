import fc from 'fast-check';
import { expect, it } from 'vitest';

import { DAY } from '#common/units';
import type { Ancestor, History } from '#postgres/wal/timeline';

import { Catalog, type WalHorizon } from './catalog.js';
import { planRemoval, type RemovalRequest } from './dependency-tracker.js';
import { SEGMENT, lsnOf, record } from './testing/records.js';
import { World, isWhole, type Moment } from './testing/world.js';
import { planHorizon } from './wal-horizon.js';
import { walNeeds } from './wal-needs.js';

const SEEDED = { seed: 20_260_101, numRuns: 1500 };

type Plan = typeof planRemoval;

const pick = fc.nat({ max: 1000 });
const outcome = fc.constantFrom(
  'OK',
  'OK',
  'OK',
  'OK',
  'DONE',
  'ERROR',
  'CORRUPT',
  'RUNNING' as const,
);
const mode = fc.constantFrom('full', 'incremental', 'archive' as const);
const limit = fc.option(fc.integer({ min: 1, max: 3 }), { nil: undefined });

const event = fc.oneof(
  {
    weight: 8,
    arbitrary: fc.record({
      kind: fc.constant('backup'),
      mode,
      outcome,
      hours: fc.constantFrom(1, 1, 30),
    }),
  },
  {
    weight: 3,
    arbitrary: fc.record({ kind: fc.constant('write'), hours: fc.integer({ min: 1, max: 40 }) }),
  },
  { weight: 2, arbitrary: fc.record({ kind: fc.constant('fork'), pick }) },
  {
    weight: 2,
    arbitrary: fc.record({ kind: fc.constantFrom('validate', 'rot', 'pin', 'hold'), pick }),
  },
  {
    weight: 2,
    arbitrary: fc.record({
      kind: fc.constant('delete'),
      pick,
      force: fc.constantFrom(false, false, true),
    }),
  },
  {
    weight: 2,
    arbitrary: fc.record({ kind: fc.constant('retention'), generations: limit, days: limit }),
  },
  {
    weight: 2,
    arbitrary: fc.record({
      kind: fc.constant('retention'),
      generations: limit,
      days: limit,
      daily: limit,
      weekly: limit,
      walDays: limit,
    }),
  },
  { weight: 3, arbitrary: fc.record({ kind: fc.constant('combine'), pick, outcome }) },
);
const life = fc.array(event, { minLength: 10, maxLength: 45, size: 'max' });
type Life = typeof life extends fc.Arbitrary<infer Events> ? Events : never;

function historyOf(moment: Moment): History {
  const ancestors: Ancestor[] = [];
  for (let step = moment; step.parent; step = step.parent) {
    const { timeline } = step.parent;
    if (timeline !== step.timeline) ancestors.unshift({ timeline, until: lsnOf(step.depth) });
  }
  return { timeline: moment.timeline, ancestors };
}

const horizons = new WeakMap<World, WalHorizon>();

/** Shows the world to the tracker as a repository would, and carries its decisions out. */
function remove(world: World, request: RemovalRequest, plan: Plan) {
  const catalog = () =>
    new Catalog(
      world.backups.map(({ id, mode, status, parent, start, stop, pinned, madeFrom }) =>
        record(id, start.time, {
          mode,
          status,
          parentId: parent?.id ?? null,
          endedAt: status === 'RUNNING' ? null : stop.time,
          wal: {
            timeline: start.timeline,
            start: lsnOf(start.depth),
            stop: status === 'RUNNING' ? null : lsnOf(stop.depth + 1),
          },
          pin: pinned ? { note: '', until: null } : null,
          combined: madeFrom
            ? { sourceId: madeFrom.source.id, startedAt: madeFrom.time, endedAt: madeFrom.time }
            : null,
        }),
      ),
      [],
      horizons.get(world),
    );

  const timelines = [...Map.groupBy(world.moments, ({ timeline }) => timeline).values()].map(
    (moments) => ({
      history: historyOf(moments[0]),
      lastWalAt: moments.findLast(({ walStored }) => walStored)?.time ?? null,
    }),
  );
  const held = new Set(world.backups.filter((backup) => backup.held).map(({ id }) => id));

  for (const { backup, keep } of plan(
    { catalog: catalog(), timelines, held, now: world.now },
    request,
  )) {
    if (!keep) world.backups.find(({ id }) => id === backup.id)!.status = 'DELETED';
  }

  const walDays = request.kind === 'retention' ? request.policy.walDays : undefined;
  if (walDays) {
    horizons.set(
      world,
      planHorizon({ catalog: catalog(), timelines, held, now: world.now }, walDays),
    );
  }

  const isNeeded = walNeeds(
    catalog(),
    new Map(timelines.map(({ history }) => [history.timeline, history])),
    SEGMENT,
    held,
  );
  for (const moment of world.moments) {
    moment.walStored &&= isNeeded({ timeline: moment.timeline, number: moment.depth });
  }
}

function validatedFulls(world: World) {
  return world.backups
    .filter(({ mode, status }) => mode === 'full' && status === 'OK')
    .sort((a, b) => a.start.time - b.start.time);
}

/** The latest days and weeks that have a validated FULL, as many as a policy asks for. */
function keptPeriods(world: World, request: RemovalRequest) {
  const { daily, weekly } = request.kind === 'retention' ? request.policy : {};
  const days = validatedFulls(world).map(({ start }) => Math.floor(start.time / DAY));
  // Day 0 was a Thursday.
  const weeks = days.map((day) => Math.floor((day + 3) / 7));
  return [daily && [...new Set(days)].slice(-daily), weekly && [...new Set(weeks)].slice(-weekly)];
}

/** The time from which a request promises that every restorable moment stays so. */
function promisedFrom(world: World, request: RemovalRequest) {
  const fulls = validatedFulls(world);
  // A delete keeps the FULL that had begun by its date, which is consistent only from its end on.
  const afterRunningFull = (date: number) =>
    Math.max(date, ...fulls.filter(({ start }) => start.time <= date).map(({ stop }) => stop.time));
  if (request.kind === 'delete') return request.force ? Infinity : afterRunningFull(request.upTo);

  const { days, daily, weekly } = request.policy;
  const generations = request.policy.generations ?? (!days && (daily || weekly) ? 1 : undefined);

  const byGenerations = generations ? (fulls.at(-generations)?.stop.time ?? 0) : Infinity;
  const byDays = days ? midnightBefore(world, days) : Infinity;
  return generations || days ? Math.min(byGenerations, byDays) : 0;
}

function midnightBefore({ now }: World, days: number) {
  return Math.floor((now - days * DAY) / DAY) * DAY;
}

function checkRemoval(world: World, request: RemovalRequest, plan: Plan) {
  const walDays = request.kind === 'retention' && request.policy.walDays;
  const from = Math.max(
    walDays ? midnightBefore(world, walDays) : promisedFrom(world, request),
    world.givenUpBefore,
  );
  if (walDays || world.givenUpBefore > 0) world.givenUpBefore = Math.min(from, world.now + 1);
  const before = world.restorable();
  const selfSufficient = world.backups.filter((backup) => world.reaches(backup, backup.stop));
  const running = world.backups.filter(({ status }) => status === 'RUNNING');
  const hadValidChain = selfSufficient.some((backup) => isWhole(backup, ['OK']));

  const periods = keptPeriods(world, request);

  remove(world, request, plan);
  expect(keptPeriods(world, request)).toEqual(periods);

  const after = new Set(world.restorable());
  const lost = before.filter((moment) => moment.time >= from && !after.has(moment));
  expect(lost.map(({ timeline, depth }) => `${timeline}/${depth}`)).toEqual([]);

  for (const backup of selfSufficient.filter(
    ({ pinned, held, status }) => pinned || held || status !== 'DELETED',
  )) {
    expect(world.reaches(backup, backup.stop), `${backup.id} can be restored`).toBe(true);
  }
  for (const backup of running) {
    const orphaned = backup.parent?.status === 'DELETED';
    expect([backup.status, backup.start.walStored, orphaned]).toEqual(['RUNNING', true, false]);
  }
  if (hadValidChain && from !== Infinity) expect(after.size).toBeGreaterThan(0);
}

function live(events: Life, plan: Plan) {
  const world = new World();
  world.write();
  const at = <T>(items: T[], index: number): T | undefined => items[index % items.length];

  for (const next of events) {
    const backup = 'pick' in next ? at(world.backups, next.pick) : undefined;
    if (next.kind === 'backup') world.backUp(next.mode, next.outcome, next.hours);
    if (next.kind === 'combine') world.combine(next.pick, next.outcome);
    if (next.kind === 'write') world.write(next.hours);
    if (next.kind === 'fork') world.fork(at(world.restorable(), next.pick) ?? world.write());
    if (next.kind === 'validate' && backup?.status === 'DONE') backup.status = 'OK';
    if (next.kind === 'rot' && backup?.status === 'OK') backup.status = 'CORRUPT';
    if (next.kind === 'pin' && backup) backup.pinned = !backup.pinned;
    if (next.kind === 'hold' && backup) backup.held = !backup.held;
    if (next.kind === 'retention') checkRemoval(world, { kind: 'retention', policy: next }, plan);
    if (next.kind === 'delete') {
      checkRemoval(
        world,
        { kind: 'delete', upTo: at(world.moments, next.pick)!.time, force: next.force },
        plan,
      );
    }
  }
  return world;
}

it('keeps every promised moment restorable through random deletes and expiries', () => {
  const totals = { deleted: 0, expiredWal: 0, replaced: 0, pastHorizon: 0 };
  fc.assert(
    fc.property(life, (events) => {
      const world = live(events, planRemoval);
      totals.deleted += world.backups.filter(({ status }) => status === 'DELETED').length;
      totals.expiredWal += world.moments.filter(({ walStored }) => !walStored).length;
      totals.replaced += world.backups.filter(
        (backup) => backup.parent?.status === 'DELETED' && isWhole(backup, ['OK']),
      ).length;
      totals.pastHorizon += world.backups.filter(
        (backup) =>
          world.reaches(backup, backup.stop) &&
          world.moments.some(({ parent, walStored }) => parent === backup.stop && !walStored),
      ).length;
    }),
    SEEDED,
  );

  // A tracker that kept everything would keep its promises too.
  expect(totals.deleted).toBeGreaterThan(SEEDED.numRuns);
  expect(totals.expiredWal).toBeGreaterThan(SEEDED.numRuns);
  expect(totals.replaced).toBeGreaterThan(0);
  expect(totals.pastHorizon).toBeGreaterThan(0);
});

it('keeps the latest points, and every other backup whole, when one is deleted by its id', () => {
  let deleted = 0;
  const deletions = fc.array(fc.tuple(pick, fc.boolean()), { minLength: 4, maxLength: 8 });
  const property = fc.property(life, deletions, (events, asked) => {
    const world = live(events, planRemoval);
    for (const [index, withDependents] of world.backups.length > 0 ? asked : []) {
      const named = world.backups[index % world.backups.length];
      const newest = world.moments.at(-1)!;
      const reachedNewest = world.restorable().includes(newest);
      const whole = world.backups.filter((backup) => world.reaches(backup, backup.stop));
      const before = world.backups.filter(({ status }) => status !== 'DELETED');

      remove(world, { kind: 'backup', backupId: named.id, withDependents }, planRemoval);
      const gone = before.filter(({ status }) => status === 'DELETED');
      deleted += gone.length;

      if (!withDependents) expect(gone.filter((backup) => backup !== named)).toEqual([]);
      if (gone.length > 0) expect(named.status).toBe('DELETED');
      if (reachedNewest) expect(world.restorable().includes(newest)).toBe(true);
      for (const backup of whole.filter((one) => one.pinned || one.held || !gone.includes(one))) {
        expect(world.reaches(backup, backup.stop), `${backup.id} can be restored`).toBe(true);
      }
    }
  });
  fc.assert(property, { ...SEEDED, numRuns: 500 });
  expect(deleted).toBeGreaterThan(100);
});

it.each<[string, Plan]>([
  [
    'ignores timelines',
    (input, request) => planRemoval({ ...input, timelines: input.timelines.slice(-1) }, request),
  ],
  [
    'ignores periods',
    (...args) => planRemoval(...args).map((d) => ({ ...d, keep: d.keep && d.verdict !== 'daily' })),
  ],
  ['ignores readers', (input, request) => planRemoval({ ...input, held: new Set() }, request)],
  [
    'ignores dependencies',
    (...args) =>
      planRemoval(...args).map((d) => ({ ...d, keep: d.keep && d.verdict !== 'dependency' })),
  ],
])('is a model that catches a tracker which %s', (_, faulty) => {
  const property = fc.property(life, (events) => void live(events, faulty));
  expect(fc.check(property, { ...SEEDED, endOnFailure: true }).errorInstance).toMatchObject({
    name: 'AssertionError',
  });
});

const take = (mode: string, outcome = 'OK') => ({ kind: 'backup', mode, outcome, hours: 1 });

it.each([
  [
    'a timeline forks before the WAL horizon',
    [
      take('full'),
      take('full'),
      { kind: 'fork', pick: 0 },
      take('full'),
      ...[13, 15, 12].map((hours) => ({ kind: 'write', hours })),
      { kind: 'retention', walDays: 1 },
      { kind: 'fork', pick: 858 },
      take('full'),
      take('full'),
      take('full'),
      { kind: 'retention', days: 1 },
    ],
  ],
  [
    'a synthetic FULL is not yet validated and its source rots',
    [
      take('full'),
      take('incremental'),
      { kind: 'combine', pick: 0, outcome: 'DONE' },
      take('incremental'),
      { kind: 'pin', pick: 3 },
      { kind: 'rot', pick: 1 },
      take('full'),
      { kind: 'retention', generations: 1 },
    ],
  ],
])('keeps its promises when %s', (_, events) => {
  expect(live(events as Life, planRemoval).backups.map(({ status }) => status)).toContain(
    'DELETED',
  );
});

it('keeps exactly the asked number of generations on an uneventful timeline', () => {
  fc.assert(
    fc.property(
      fc.array(mode, { maxLength: 30 }),
      fc.integer({ min: 1, max: 5 }),
      (modes, generations) => {
        const world = new World();
        for (const next of modes) world.backUp(next, 'OK', 1);
        const oldestKept =
          world.backups.filter((backup) => backup.mode === 'full').at(-generations) ??
          world.backups[0];

        remove(world, { kind: 'retention', policy: { generations } }, planRemoval);
        expect(world.backups.filter(({ status }) => status === 'OK')).toEqual(
          world.backups.slice(world.backups.indexOf(oldestKept)),
        );
      },
    ),
    { ...SEEDED, numRuns: 200 },
  );
});
