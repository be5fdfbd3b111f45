import { readFileSync } from 'node:fs';

import { expect, inject, it } from 'vitest';
import { parse } from 'yaml';

import { EXECUTABLE } from '#common/installation';

import { Child } from '../../sandbox/child.js';
import { inspect, openBrowser } from '../support/browser.js';
import { backUpByHand, lacks, startFleet, startJoined } from '../support/fleet.js';
import { PASSWORD, remoteCluster } from '../support/remote-cluster.js';
import { testSandbox } from '../support/site.js';

it.skipIf(!inject('parts').browser || lacks('Redis'))(
  'the pages add clusters to a backup host, and offer only copies of them',
  async () => {
    const sandbox = await testSandbox();
    const [fleet, cluster] = await Promise.all([
      startFleet(sandbox, 'Redis'),
      remoteCluster(sandbox, 'main'),
    ]);
    await backUpByHand(fleet);
    const browser = await openBrowser(sandbox, fleet.url);
    const page = await browser.newPage();
    const press = (name: string) => page.getByRole('button', { name, exact: true }).click();
    const see = (text: string | RegExp) => page.getByText(text).first().waitFor();
    const fill = async (fields: Record<string, string>) => {
      for (const [label, text] of Object.entries(fields)) {
        await page.getByRole('dialog').getByLabel(label, { exact: true }).fill(text);
      }
    };
    const file = sandbox.path('backup-1.yaml');
    /** Pastes the dialog's line into a terminal, and types the password at its prompt. */
    const paste = async (question?: RegExp) => {
      const line = await page.getByLabel('Run this on the backup host').inputValue();
      const command = `${line.replace('pgmuster', EXECUTABLE)} --config ${file} --agent backup-1 --pg-bin ${cluster.pgBin}`;
      const terminal = sandbox.use(
        new Child('script', ['-qec', command, '/dev/null'], { stdio: 'pipe' }),
      );
      if (question) {
        await terminal.printed(question).then(() => terminal.process.stdin!.write('\n'));
      }
      await terminal.printed(/Password: /);
      terminal.process.stdin!.write(`${PASSWORD}\n`);
      expect(await terminal.succeeded()).not.toContain(PASSWORD);
    };

    await page.goto(`/#token=${fleet.token}`);
    await press('Add a cluster');
    const where = { Hosts: '127.0.0.1', Ports: String(cluster.port), 'Role for backups': 'backup' };
    await fill({
      Name: 'shop',
      ...where,
      Ports: '5432, 5433',
      'Repositories go under': sandbox.path('backups'),
      'Copies and drills go under': sandbox.path('restores'),
      Labels: 'env=prod',
    });
    await press('Make the command');
    await see(/give one port for all hosts, or one for each/i);
    await inspect(page, 'add-cluster');
    await fill(where);
    await press('Make the command');
    await see('Waiting for the command to be run');
    await inspect(page, 'add-cluster-command');
    await paste();
    expect(parse(readFileSync(file, 'utf8')).clusters.shop).toMatchObject({
      password: PASSWORD,
      labels: { env: 'prod' },
    });
    await see('Now start its agent');
    const agent = await startJoined(fleet, sandbox, 'backup-1');

    await page.getByRole('dialog').getByRole('link', { name: 'shop' }).click();
    await fleet.run('shop/backups', { mode: 'full' });
    await page.getByRole('row', { name: `127.0.0.1:${cluster.port} primary` }).waitFor();
    await see('backup-1: backup host');
    await see(/^streaming$/);
    await inspect(page, 'remote-cluster');

    await page.goto('/clusters/shop/restore?as=place');
    await see('A backup host cannot overwrite the cluster');
    const ways = page.getByLabel('As', { exact: true }).getByRole('option');
    expect(await ways.allTextContents()).toEqual(['a copy, beside the cluster']);
    expect(await page.getByRole('link', { name: 'Undo the last restore' }).count()).toBe(0);
    await press('Show the plan');
    await page.getByRole('button', { name: 'Restore the copy' }).waitFor();
    await inspect(page, 'remote-restore');

    // The next cluster goes to the same host, which needs only to read its file again.
    const other = await remoteCluster(sandbox, 'other');
    await page.goto('/');
    await page.getByRole('link', { name: 'shop' }).first().waitFor();
    await press('Add a cluster');
    expect(await page.getByLabel('Backup host', { exact: true }).inputValue()).toBe('backup-1');
    await fill({ Name: 'billing', ...where, Ports: String(other.port) });
    await press('Make the command');
    await paste(/The repository for "billing" \[.*backups\/billing\]/);
    await see('Now reload its agent');
    agent.process.kill('SIGHUP');
    await see('backup-1 serves billing');
    expect(browser.faults).toEqual([]);
  },
);
