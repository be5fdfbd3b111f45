/**
 * Green is earned. Clusters of one fleet each live through a seeded row of harms. Within two minutes
 * of each, the fleet names its reason, or else a drill restores every row that was due. Each cure
 * brings "ok" back, and then a drill must restore them too. PGMUSTER_HARM_SEED deals other rows.
 */
import { execFileSync } from 'node:child_process';

import { expect, inject, it } from 'vitest';

import { HEALTH_CODES } from '#catalog/health/reason';
import { MIB, MINUTE } from '#common/units';

import { clusterEntry } from '../../sandbox/fleet.js';
import { Dice } from '../../torture/dice.js';
import { smallDisk } from '../support/faults.js';
import { startFleet } from '../support/fleet.js';
import { Shop, lacksPatroni } from '../support/patroni.js';
import { Site, testSandbox } from '../support/site.js';
import { webhookReceiver } from '../support/webhook.js';
import { HARMS, blindHarm, type Harm } from './harms.js';
import { Life } from './life.js';

const SEED = process.env.PGMUSTER_HARM_SEED ?? '1';
const LIVES = 7;

async function watchedFleet() {
  const sandbox = await testSandbox();
  const fleet = await startFleet(sandbox, 'Redis');
  const pager = await webhookReceiver(200);
  await fleet.send('POST', '/v1/webhooks', { name: 'pager', url: pager.url });
  const alerts = () => pager.deliveries.map(({ body }) => JSON.parse(body));
  const fileOf = (agent: string) => sandbox.path(`${agent}.yaml`);
  return (name: string, site: Site, entry?: object) =>
    new Life(name, fleet, fileOf, site, new Dice(`${SEED} ${name}`), alerts, entry);
}

/** The codes that have been seen on every surface. */
const proven = new Set<string>();

async function suffer(life: Life, harm: Harm) {
  life.story.push(harm.name);
  const told = life.events().length;
  const cure = await harm.do(life);
  const { code, severity } = await life.shows(harm.code, harm.says);

  const metrics = await (await life.fleet.request('GET', '/metrics')).text();
  expect(metrics).toContain(`pgmuster_cluster_healthy{cluster="${life.name}"} 0`);
  expect(metrics).toContain(`{cluster="${life.name}",code="${code}",severity="${severity}"} 1`);
  await life.until('the alert', () => JSON.stringify(life.events().slice(told)).includes(code));
  if (harm.isLocal) {
    const { reasons } = JSON.parse((await life.site.run('status', '--json')).stdout);
    expect(reasons).toContainEqual(expect.objectContaining({ code, severity }));
  }

  await cure();
  await expectProtected(life);
  proven.add(code);
}

async function sufferBlindly(life: Life) {
  const cure = await blindHarm(life);
  if (!(await life.drillRestores())) {
    // A crash is over before the drill, and what the agent saw of it must not stand in for the loss.
    await life.until('a critical reason', ({ health }) =>
      health.reasons.some(
        ({ code, severity }) => severity === 'critical' && code !== 'SERVER_STOPPED',
      ),
    );
  }
  await cure();
  await expectProtected(life);
}

async function expectProtected(life: Life) {
  await life.commit();
  await life.becomesOk();
  expect(await life.drillRestores(), 'it is ok, so a drill restores it').toBe(true);
  await life.until(
    'the end of the alert',
    () => life.events().at(-1)?.type !== 'cluster.unhealthy',
  );
}

/** Deals every harm once. The slow ones go to different lives. */
function deal(dice: Dice) {
  const shuffled = <T>(items: T[]) =>
    items
      .map((item) => [dice.below(2 ** 30), item] as const)
      .sort(([a], [b]) => a - b)
      .map(([, item]) => item);
  const slow = shuffled(HARMS.filter(({ isSlow }) => isSlow));
  const hands = Array.from({ length: LIVES }, (_, i) => (i < slow.length ? [slow[i]] : []));
  const load = (hand: Harm[]) => hand.length + 2 * hand.filter(({ isSlow }) => isSlow).length;
  for (const harm of shuffled(HARMS.filter(({ isSlow }) => !isSlow))) {
    hands.toSorted((a, b) => load(a) - load(b))[0].push(harm);
  }
  return hands.map((hand) => shuffled<Harm | 'blind'>([...hand, 'blind', 'blind']));
}

type Enlist = Awaited<ReturnType<typeof watchedFleet>>;
type Plot = readonly [Life, ReadonlyArray<Harm | 'blind'>];

async function onASmallDisk(enlist: Enlist): Promise<Plot> {
  const sandbox = await testSandbox();
  const disk = await smallDisk(sandbox, 'main', 200);
  if (sandbox.owner) execFileSync('chown', [String(sandbox.owner.uid), disk.path]);
  const harm: Harm = {
    name: 'the disk fills up after a restore',
    code: 'WAY_BACK_AT_RISK',
    async do({ site }) {
      await site.restoreInPlace();
      await disk.fill(24 * MIB);
      return disk.free;
    },
  };
  return [enlist('cramped', await Site.pushing({ sandbox })), [harm]];
}

async function underPatroni(enlist: Enlist): Promise<Plot> {
  const shop = await Shop.create(1);
  const [node] = shop.nodes;
  const entry = {
    ...clusterEntry(node.cluster, shop.repository),
    arclogPath: undefined,
    patroniUrl: node.url,
  };
  const paused: Harm = {
    name: 'Patroni is paused',
    code: 'PATRONI_PAUSED',
    async do() {
      await node.patronictl('pause', 'shop');
      return () => node.patronictl('resume', 'shop');
    },
  };
  const unseen: Harm = {
    name: 'patroniUrl leads to something else',
    code: 'PATRONI_UNSEEN',
    do: async (life) => life.edit({ patroniUrl: (await webhookReceiver(404)).url }),
  };
  return [enlist('managed', shop.site(), entry), [paused, unseen]];
}

/** A webhook hears of every cluster, so this one has a fleet of its own. */
async function withABrokenWebhook(): Promise<Plot> {
  const harm: Harm = {
    name: 'a webhook refuses an alert whose cause has gone since',
    code: 'ALERT_UNDELIVERED',
    says: /webhook chat: it answered 500/,
    async do(life) {
      const chat = await webhookReceiver(500);
      await life.fleet.send('POST', '/v1/webhooks', { name: 'chat', url: chat.url });
      await life.setPolicy({ backupsElsewhere: false });
      await life.until('the first attempt', () => chat.deliveries.length > 0);
      await life.setPolicy();
      return () => (chat.status = 200);
    },
  };
  return [(await watchedFleet())('unheard', await Site.pushing()), [harm]];
}

it.skipIf(lacksPatroni() || !inject('parts').mount)(
  `a cluster is ok only while a drill restores it, with the seed ${SEED}`,
  { timeout: 20 * MINUTE },
  async () => {
    const enlist = await watchedFleet();
    const plots = await Promise.all([
      ...deal(new Dice(SEED)).map(async (hand, i): Promise<Plot> => [
        enlist(`life-${i + 1}`, await Site.pushing()),
        hand,
      ]),
      onASmallDisk(enlist),
      underPatroni(enlist),
      withABrokenWebhook(),
    ]);

    const failures = await Promise.all(
      plots.map(async ([life, harms]) => {
        try {
          await life.begin();
          for (const harm of harms) {
            await (harm === 'blind' ? sufferBlindly(life) : suffer(life, harm));
          }
          return [];
        } catch (error) {
          return [[`${life.name}:`, ...life.story, (error as Error).stack].join('\n  ')];
        }
      }),
    );
    if (process.env.PGMUSTER_HARM_SEED) {
      for (const [{ name, story }] of plots) console.log([name, ...story].join('\n  '));
    }
    expect(failures.flat().join('\n\n')).toBe('');
    expect([...proven].sort()).toEqual(HEALTH_CODES.toSorted());
  },
);
