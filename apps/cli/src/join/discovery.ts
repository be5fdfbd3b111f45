import { access, glob } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';

import { resolveLinks } from '#common/files';
import { listProcesses, type HostProcess } from '#common/process-list';
import { readMarker } from '#engine/restore-marker';
import { readControlFile } from '#postgres/cluster/control-file';
import { lastSetting, readConfTree } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';
import { runningPostmaster } from '#postgres/server/postmaster';

import { findPatroniFiles, type PatroniFile } from './patroni-files.js';

/** A cluster of this host, with what each source knows of it. */
export interface FoundCluster {
  readonly pgdata: string;
  readonly pgBin?: string;
  readonly pgconfPath?: string;
  /** Debian's name for it, such as "main". */
  readonly localName?: string;
  readonly patroni?: PatroniFile;
}

/** Debian's clusters, Patroni's, and the servers that run; or only the one in `pgdata`. It only reads. */
export async function discoverClusters(pgdata: string | undefined): Promise<FoundCluster[]> {
  const processes = await listProcesses();
  const sightings: FoundCluster[] = [
    ...(await debianClusters()),
    ...(await findPatroniFiles(processes)).map((patroni) => {
      const { data_dir, bin_dir, config_dir } = patroni.postgresql;
      return {
        pgdata: data_dir,
        patroni,
        ...(bin_dir && { pgBin: bin_dir }),
        ...(config_dir && { pgconfPath: config_dir }),
      };
    }),
    ...(await runningServers(processes)),
  ];

  const found = new Map<string, FoundCluster>();
  for (const sighting of sightings) {
    const real = await resolveLinks(sighting.pgdata).catch(() => sighting.pgdata);
    found.set(real, {
      ...found.get(real),
      ...sighting,
      pgdata: found.get(real)?.pgdata ?? sighting.pgdata,
    });
  }
  if (pgdata !== undefined) {
    await readControlFile(pgdata);
    return [{ ...found.get(await resolveLinks(pgdata)), pgdata }];
  }

  const wanted = await Promise.all(
    [...found.values()].map((cluster) => isWanted(cluster).catch(() => false)),
  );
  return [...found.values()].filter((_, i) => wanted[i]);
}

/** A copy beside its original, a drill's, and the API's own database are nothing to back up. */
async function isWanted({ pgdata, pgconfPath }: FoundCluster): Promise<boolean> {
  await readControlFile(pgdata);
  const isOfApi = await access(join(pgdata, '../../server-key.pem')).then(
    () => true,
    () => false,
  );
  const mode = lastSetting(await readConfiguration(pgdata, pgconfPath), 'archive_mode')?.value;
  return !isOfApi && !(mode === 'off' && (await readMarker(pgdata)));
}

async function debianClusters(): Promise<FoundCluster[]> {
  const root = process.env.PG_CLUSTER_CONF_ROOT || '/etc/postgresql';
  const clusters: FoundCluster[] = [];
  for await (const file of glob('*/*/postgresql.conf', { cwd: root })) {
    const [version, localName] = file.split('/');
    const tree = await readConfTree(join(root, file)).catch(() => undefined);
    const pgdata = tree && lastSetting(tree, 'data_directory')?.value;
    if (!pgdata) continue;
    clusters.push({
      pgdata,
      localName,
      pgconfPath: dirname(join(root, file)),
      pgBin: `/usr/lib/postgresql/${version}/bin`,
    });
  }
  return clusters;
}

async function runningServers(processes: readonly HostProcess[]): Promise<FoundCluster[]> {
  const servers: FoundCluster[] = [];
  for (const { pid, cwd, executable } of processes) {
    if (basename(executable) !== 'postgres') continue;
    const postmaster = await runningPostmaster(cwd).catch(() => undefined);
    if (postmaster?.pid === pid) servers.push({ pgdata: cwd, pgBin: dirname(executable) });
  }
  return servers;
}
