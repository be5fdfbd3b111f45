/**
 * Runs the services of docker-compose.yml without a container engine. Each gets namespaces and a root
 * of its own, with this machine's programs in place of its image, and of all volumes only its own.
 * They share one network namespace, which has nothing but loopback.
 */
import { chmodSync, mkdirSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { inject } from 'vitest';
import { parse } from 'yaml';

import { PACKAGE_ROOT } from '#common/installation';

import { Child } from '../../sandbox/child.js';
import type { Sandbox } from '../../sandbox/sandbox.js';

const PATH = '/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin';

/** What the entry point of the stock postgres image does, by its documentation. */
const STOCK_POSTGRES = `
  set -e
  if [ ! -e "$PGDATA/PG_VERSION" ]; then
    initdb --username postgres --pwfile <(echo "$POSTGRES_PASSWORD") --no-sync $POSTGRES_INITDB_ARGS
    echo "listen_addresses = '*'" >> "$PGDATA/postgresql.conf"
    echo 'host all all all scram-sha-256' >> "$PGDATA/pg_hba.conf"
    pg_ctl start --wait --options "-c listen_addresses=''"
    for script in /docker-entrypoint-initdb.d/*.sh; do "$script"; done
    pg_ctl stop --wait
  fi
  exec postgres`;

export class Compose {
  private readonly services;
  private readonly running = new Map<string, { child: Child; env: Record<string, string> }>();
  private network!: Child;

  private constructor(
    private readonly sandbox: Sandbox,
    variables: Record<string, string>,
  ) {
    const text = readFileSync(join(PACKAGE_ROOT, 'docker-compose.yml'), 'utf8');
    const filled = text.replaceAll(/\$\{(\w+):\?[^}]*\}/g, (_, name) => variables[name]);
    this.services = parse(filled, { merge: true }).services;
  }

  static async create(sandbox: Sandbox, variables: Record<string, string>) {
    const compose = new Compose(sandbox, variables);
    const hold = 'ip link set lo up && echo up && exec sleep infinity';
    compose.network = sandbox.use(
      new Child('unshare', ['--net', 'sh', '-c', hold], { env: { PATH } }),
    );
    await compose.network.printed(/up/);

    // An address of its own keeps a client from counting as local in pg_hba.conf.
    const names = Object.keys(compose.services).map((name, i) => `10.0.0.${i + 2} ${name}\n`);
    writeFileSync(sandbox.path('hosts'), `127.0.0.1 localhost\n${names.join('')}`);
    for (const line of names) {
      const address = ['ip', 'address', 'add', `${line.split(' ')[0]}/32`, 'dev', 'lo'];
      await new Child('nsenter', [...compose.inNetwork, ...address], { env: { PATH } }).succeeded();
    }
    return compose;
  }

  private get inNetwork() {
    return ['--net', '--target', String(this.network.process.pid)];
  }

  /** Starts a service with the volumes that it had before. All else of an earlier container is gone. */
  async up(name: string) {
    const {
      image = 'own',
      command,
      environment = {},
      volumes,
      hostname = name,
    } = this.services[name];
    const isOwn = image === 'own';
    const root = this.sandbox.path('roots', name);
    mkdirSync(root, { recursive: true });

    const binds = [[this.sandbox.path('hosts'), '/etc/hosts'], ...(isOwn ? ownImage() : [])];
    for (const volume of volumes) {
      const [source, target] = volume.split(':');
      const path = source.startsWith('.')
        ? join(PACKAGE_ROOT, source)
        : this.sandbox.path('volumes', source);
      if (!source.startsWith('.')) await this.volume(path);
      binds.push([path, target]);
    }

    const script = `set -e
      mount -t tmpfs -o mode=755 root ${root}; cd ${root}
      mkdir -p usr etc dev proc var/lib run
      for top in bin sbin lib lib64; do ln -s usr/$top $top; done; ln -s /run var/run
      for top in usr etc dev; do mount --rbind /$top $top; done
      mount -t proc proc proc; mount -t tmpfs shm dev/shm; mount -t tmpfs -o mode=755 local usr/local
      mkdir usr/local/bin; install -d -m 1777 tmp
      install -d -o postgres -g postgres run/postgresql var/lib/postgresql ${isOwn ? 'restores' : ''}
      bind() {
        if [ -d "$1" ]; then mkdir -p ".$2"; elif [ ! -e ".$2" ]; then install -D /dev/null ".$2"; fi
        mount --bind "$1" ".$2"
      }
      ${binds.map(([source, target]) => `bind '${source}' ${target}`).join('\n')}
      ${isOwn ? 'ln -s /opt/pgmuster/bin/pgmuster usr/local/bin/pgmuster' : ''}
      hostname ${hostname}
      exec chroot . setpriv --pdeathsig keep --reuid postgres --regid postgres --clear-groups "$@"`;
    const env = {
      PATH: `${inject('parts').debianBin}:${PATH}`,
      HOME: '/var/lib/postgresql',
      PGDATA: '/var/lib/postgresql/data',
      LANG: 'C.UTF-8',
      ...(isOwn && { PGMUSTER_HOME: '/var/lib/pgmuster' }),
      ...environment,
    };
    const program = command ?? (isOwn ? ['pgmuster', 'server'] : ['bash', '-c', STOCK_POSTGRES]);
    // Redis saves into its working directory.
    const start = image.startsWith('redis') ? ['env', '--chdir=/data', ...program] : program;

    const apart = ['unshare', '--mount', '--pid', '--uts', '--ipc', '--fork', '--kill-child'];
    const child = new Child(
      'nsenter',
      [...this.inNetwork, ...apart, 'sh', '-c', script, 'sh', ...start],
      { env },
    );
    this.sandbox.use({ [Symbol.asyncDispose]: () => child.kill().then(() => {}) });
    this.running.set(name, { child, env });
    return child;
  }

  /** As "docker compose exec". */
  exec(name: string, ...command: string[]) {
    const { child, env } = this.running.get(name)!;
    const { pid } = child.process;
    const first = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim();
    const inside = [
      '--target',
      first,
      '--net',
      '--mount',
      '--pid',
      '--uts',
      '--ipc',
      '--root',
      '--wd',
    ];
    const user = ['setpriv', '--reuid', 'postgres', '--regid', 'postgres', '--clear-groups'];
    return new Child('nsenter', [...inside, ...user, ...command], { env });
  }

  private async volume(path: string) {
    mkdirSync(path, { recursive: true });
    await new Child('chown', ['postgres:', path]).succeeded();
    chmodSync(path, 0o700);
  }
}

/** What the Dockerfile copies into its image, from this checkout. */
function ownImage() {
  const copies = readFileSync(join(PACKAGE_ROOT, 'Dockerfile'), 'utf8')
    .split(/^FROM /m)
    .at(-1)!;
  return [...copies.matchAll(/^COPY (?:--from=\S+ )?(.+) (\S+)$/gm)].flatMap(
    ([, sources, target]) =>
      sources
        .split(' ')
        .map((source) => [
          realpathSync(join(PACKAGE_ROOT, source.replace('/src/', ''))),
          target.endsWith('/') ? target + source.split('/').at(-1) : target,
        ]),
  );
}
