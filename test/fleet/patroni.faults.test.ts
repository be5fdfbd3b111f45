import { describe, expect } from 'vitest';

import type { WorkflowDto } from '#api/workflows/workflow.dto';

import { waitFor } from '../../sandbox/wait.js';
import { frozen, tripwire } from '../support/faults.js';
import { stepStates } from '../support/fleet.js';
import { Shop, lacksPatroni } from '../support/patroni.js';
import { isShare, it, sampleOf } from '../support/share.js';

/** An agent writes its record of a restore around each step. */
const NOTE = 'rename .*/agents/';

/**
 * Has the agent of one member signal itself at each of its notes in turn, until a restore has no more.
 * There must be `least` of them. A share plays one of those.
 */
async function atEachNote(
  member: number,
  least: number,
  signal: NodeJS.Signals,
  play: (shop: Shop, workflow: WorkflowDto, accident, nth: number) => Promise<void>,
) {
  const shop = await Shop.create(2);
  const fleet = await shop.enlist();
  const mostPrimaries = shop.watchPrimaries();

  let played = 0;
  for (let nth = 1 + sampleOf(least); ; nth++) {
    const agent = await shop.startAgent(shop.nodes[member], tripwire(signal, NOTE, nth));
    await shop.settled();
    const accident = await shop.accident();
    const workflow = await fleet.post('shop/restores', accident.request);
    await waitFor(
      'the note or the end',
      async () =>
        /tripped/.test(agent.stderr) ||
        (await fleet.get<WorkflowDto>(`/v1/workflows/${workflow.id}`)).finishedAt,
    );
    if (!/tripped/.test(agent.stderr)) break;
    await play(shop, workflow, accident, nth);
    played++;
    if (isShare) break;
  }
  expect(await mostPrimaries()).toBe(1);
  expect(played).toBeGreaterThanOrEqual(isShare ? 1 : least);
}

describe.skipIf(lacksPatroni())('a restore of a Patroni cluster', { timeout: 1_800_000 }, () => {
  const MEMBERS = [
    ['leader', 0, 10],
    ['replica', 1, 2],
  ] as const;

  it.each(MEMBERS)(
    "goes on after a kill of the %s's agent at each step",
    async (_, member, least) => {
      await atEachNote(member, least, 'SIGKILL', async (shop, workflow, { good }, nth) => {
        await shop.startAgent(shop.nodes[member]);
        const ended = await shop.fleet.finished(workflow);
        expect([nth, ended.error, ended.state]).toEqual([nth, null, 'succeeded']);
        await shop.expectWhole(shop.nodes[0], good);
      });
    },
  );

  it.each(MEMBERS)(
    'is as it was, or says that it is paused, after a cancellation at each step of the %s',
    async (_, member, least) => {
      await atEachNote(member, least, 'SIGSTOP', async (shop, workflow, { good, bad }, nth) => {
        const { fleet, nodes } = shop;
        const agent = await frozen(shop.agents.get(nodes[member])!);
        await fleet.send('POST', `/v1/workflows/${workflow.id}/cancel`);
        agent.process.kill('SIGCONT');
        const ended = await fleet.finished(workflow);
        const story = `${nth}: ${stepStates(ended).join()}`;
        expect([ended.error?.code, await shop.isPaused()], story).toEqual(
          ended.state === 'failed' ? ['PATRONI_PAUSED', true] : [undefined, false],
        );
        if (ended.state !== 'failed') {
          return shop.expectWhole(nodes[0], ended.state === 'succeeded' ? good : bad);
        }

        const undoes = nth % 2 === 0;
        const next = undoes
          ? await fleet.post('shop/restores', { confirm: 'shop', undo: true })
          : await fleet.send<WorkflowDto>('POST', `/v1/workflows/${workflow.id}/retry`, {
              confirm: 'shop',
            });
        expect((await fleet.finished(next)).error, story).toBeNull();
        await shop.expectWhole(nodes[0], undoes ? bad : good);
      });
    },
  );

  it.each(MEMBERS)(
    "says that it is paused when the %s's agent stays away, and can be retried",
    async (_, member) => {
      const shop = await Shop.create(2);
      const fleet = await shop.enlist('Redis', { PGMUSTER_AGENT_PATIENCE: '35s' });
      const { good, request } = await shop.accident();
      // The leader first syncs while it builds, which is before the pause; a replica does in its rebuild.
      const node = shop.nodes[member];
      const step = member === 0 ? `rename ${node.cluster.pgdata}/global$` : 'syncPaths';
      const agent = await shop.startAgent(node, tripwire('SIGKILL', step));
      const workflow = await fleet.post('shop/restores', request);
      await agent.ended;
      expect((await fleet.finished(workflow)).error).toMatchObject({
        code: 'PATRONI_PAUSED',
        message: expect.stringMatching('silent'),
      });

      await shop.startAgent(shop.nodes[member]);
      await fleet.send('POST', `/v1/workflows/${workflow.id}/retry`, { confirm: 'shop' });
      expect((await fleet.finished(workflow)).error).toBeNull();
      await shop.expectWhole(shop.nodes[0], good);
    },
  );
});
