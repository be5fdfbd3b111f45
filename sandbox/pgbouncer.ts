import { writeFile } from 'node:fs/promises';

import { Child } from './child.js';
import type { Cluster } from './cluster.js';
import { reservePort } from './ports.js';
import type { Sandbox } from './sandbox.js';

/** A PgBouncer on loopback before `cluster`, which lets "postgres" in. Returns its port. */
export async function startPgBouncer(
  sandbox: Sandbox,
  program: string,
  cluster: Cluster,
  settings: Readonly<Record<string, string>>,
): Promise<number> {
  const port = await reservePort();
  const [users, ini] = [sandbox.path(`pool-${port}.users`), sandbox.path(`pool-${port}.ini`)];
  const all = {
    listen_addr: '127.0.0.1',
    listen_port: port,
    unix_socket_dir: '',
    auth_type: 'trust',
    auth_file: users,
    ...settings,
  };
  const lines = [
    '[databases]',
    `* = host=127.0.0.1 port=${cluster.port}`,
    '[pgbouncer]',
    ...Object.entries(all).map(([name, value]) => `${name} = ${value}`),
  ];
  await writeFile(users, '"postgres" ""\n');
  await writeFile(ini, `${lines.join('\n')}\n`);
  // It refuses to run as root.
  await sandbox.use(new Child(program, [ini], { ...sandbox.owner })).printed(/process up/);
  return port;
}
