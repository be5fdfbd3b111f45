import { execSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';

import { describe, expect, inject, it } from 'vitest';
import { parse } from 'yaml';

import { PACKAGE_ROOT } from '#common/installation';

import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { PatroniNode } from '../../sandbox/patroni.js';
import { waitFor } from '../../sandbox/wait.js';
import { privateCertificates } from '../../sandbox/certificates.js';
import { invitation, startFleet } from '../support/fleet.js';
import { Shop, lacksPatroni } from '../support/patroni.js';
import { Site, createTable, insertRows, rowsOf, testSandbox } from '../support/site.js';

/** A section of patroni.yml from the manual, for one member. */
function recipe(shop: Shop, section: string, member: string, time = '') {
  const page = readFileSync(`${PACKAGE_ROOT}/docs/patroni.md`, 'utf8');
  const [, text] = new RegExp(`\`\`\`yaml\n(${section}:[^\`]*)`).exec(page)!;
  return parse(
    text
      .replaceAll(/pgmuster (restore|init)/g, `${inject('executable')} $1`)
      .replaceAll('/backups/shop', shop.repository)
      .replaceAll('/var/lib/postgresql/data', shop.sandbox.path(member, 'data'))
      .replace('2026-03-04 15:30:00+00', time),
  )[section];
}

describe.skipIf(lacksPatroni())('setting up with Patroni', { timeout: 400_000 }, () => {
  it("makes a replica and a new cluster by the manual's recipes", async () => {
    const shop = await Shop.create(1);
    const [site, { cluster }] = [shop.site(), shop.nodes[0]];
    await site.sql(createTable('t', 1000));
    await site.backUp('full');
    await site.sql(insertRows('t', 1001, 1100));
    const [then, time] = [await rowsOf(cluster, 't'), await cluster.now()];
    await site.sql('DELETE FROM t WHERE id > 10');
    await site.archiveWal();

    const replica = await shop.add('replica', { postgresql: recipe(shop, 'postgresql', 'pg2') });
    await shop.expectWhole(shop.nodes[0], await rowsOf(cluster, 't'));
    await replica.patronictl('reinit', 'shop', 'pg2', '--force', '--wait');
    await replica.process.printed(/(replica has been created using pgmuster[^]*){2}/);
    await shop.expectWhole(shop.nodes[0], await rowsOf(cluster, 't'));

    const repository = `${shop.repository}-2`;
    const fresh = await PatroniNode.start(shop.sandbox, 'new1', {
      ...shop.options,
      scope: 'shop-2',
      parameters: {
        archive_mode: 'on',
        archive_command: `${inject('executable')} archive-push -B ${repository} %p`,
      },
      bootstrap: recipe(shop, 'bootstrap', 'new1', time),
    });
    await fresh.process.printed(/no action\. I am \(new1\), the leader/);
    await fresh.becomes('primary');
    expect(await rowsOf(fresh.cluster, 't')).toBe(then);
    const own = new Site(shop.sandbox, fresh.cluster, repository);
    await own.backUp('full');
    expect(await rowsOf(await own.restoreCopy(), 't')).toBe(then);

    // The old cluster's history is its own still, and the rebuilt replica can lead it.
    expect(existsSync(`${shop.repository}/wal/00000002.history`)).toBe(false);
    await shop.switchOver(replica);
    await shop.expectWhole(replica, await rowsOf(replica.cluster, 't'));
  });

  it("joins members behind TLS and a password, mends them by check's fixes, and leaves another's pause", async () => {
    const sandbox = await testSandbox();
    const { ca, cert, key } = privateCertificates(sandbox);
    const shop = await Shop.create(2, {
      sandbox,
      bare: true,
      inParts: true,
      dcs: { synchronous_mode: true },
      restapi: {
        certfile: cert,
        keyfile: key,
        cafile: ca,
        verify_client: 'optional',
        authentication: { username: 'admin', password: 'p: #ss' },
      },
      ctl: { cacert: ca, certfile: cert, keyfile: key },
    });
    const [pg1, pg2] = shop.nodes;
    const fleet = (shop.fleet = await startFleet(sandbox, 'Redis'));
    const joins = new Map<PatroniNode, () => Child>();
    for (const node of shop.nodes) {
      const line = await invitation(fleet, 'shop');
      const place = [
        '-D',
        node.cluster.pgdata,
        '--config',
        sandbox.path(node.name, 'agent.yaml'),
        '--agent',
        `db-${node.name}`,
      ];
      joins.set(node, () =>
        sandbox.use(
          Child.pgmuster([
            ...line,
            ...place,
            ...(node === pg1 ? ['-B', shop.repository] : []),
            '--json',
          ]),
        ),
      );
    }

    const { stdout, code } = await joins.get(pg1)!().ended;
    const { fix } = JSON.parse(stdout).clusters[0].findings.find(({ name }) => name === 'server');
    expect([code, fix]).toEqual([10, expect.stringContaining('patronictl edit-config')]);
    // This checkout may be out of the server's reach.
    const command = fix
      .slice(fix.indexOf('patronictl edit-config'))
      .replace(`${PACKAGE_ROOT}/bin/pgmuster`, inject('executable'));
    execSync(command, { env: { ...cleanEnvironment(), PATRONICTL_CONFIG_FILE: pg1.file } });
    for (const node of shop.nodes) {
      await node.cluster.waitUntil(
        `(SELECT pending_restart FROM pg_settings WHERE name = 'archive_mode')`,
      );
      await node.patronictl('restart', 'shop', node.name, '--force');
    }
    await pg2.becomes('replica');

    // The second finds the repository in its archive_command.
    for (const node of shop.nodes) {
      const [joined] = JSON.parse(await joins.get(node)!().succeeded()).clusters;
      expect(joined).toMatchObject({
        name: 'shop',
        backupPath: shop.repository,
        repository: 'adopted',
      });
      expect(joined.findings).toContainEqual(
        expect.objectContaining({ name: 'patroni', status: 'ok' }),
      );
      await sandbox
        .use(
          Child.pgmuster(['agent', '--config', sandbox.path(node.name, 'agent.yaml')], {
            PGMUSTER_HOME: sandbox.path('agents'),
          }),
        )
        .printed(/serving/);
    }
    await waitFor(
      'both agents',
      async () => (await fleet.get<{ items }>('/v1/agents')).items.length === 2,
    );
    await shop.settled();
    const tls = [
      '--patroni-url',
      pg1.url,
      '--patroni-ca-file',
      ca,
      '--patroni-cert-file',
      cert,
      '--patroni-key-file',
      key,
    ];
    expect(await shop.site().refuses(['check', ...tls], 'PATRONI_FAILED', 10)).toMatch(
      /401[^]*patroniPassword/,
    );

    await pg1.cluster.sql(createTable('t', 1000));
    expect((await fleet.run('shop/backups', { mode: 'full', backupFrom: 'standby' })).agent).toBe(
      'db-pg2',
    );
    const [rows, time] = [await rowsOf(pg1.cluster, 't'), await pg1.cluster.now()];
    await pg1.cluster.sql('TRUNCATE t');
    await pg1.patronictl('pause', 'shop', '--wait');
    const { id } = await fleet.run('shop/restores', { confirm: 'shop', target: { time } });
    expect(await shop.isPaused()).toBe(true);
    expect(JSON.stringify(await fleet.get(`/v1/workflows/${id}/logs`))).toMatch(
      'stays paused, since someone else',
    );
    await pg1.patronictl('resume', 'shop', '--wait');
    await shop.expectWhole(pg1, rows);
  });
});
