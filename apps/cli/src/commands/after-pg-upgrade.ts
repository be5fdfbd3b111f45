import { nameGeneration } from '#catalog/generations';
import { goOnAfterPgUpgrade } from '#engine/init/after-pg-upgrade';
import { assertStandardPages } from '#engine/init/init';
import { assertWholeCluster } from '#engine/partial-marker';
import { readControlFile } from '#postgres/cluster/control-file';
import { identifyPrimary } from '#postgres/client/identify-primary';
import type { ClusterIdentity } from '#repository/description';
import { required } from '#settings/engine-settings';
import { longName } from '#settings/lookup';

import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';
import { Invocation } from '../invocation.js';

export async function run(call: CommandCall): Promise<void> {
  const stray = (['encrypt', 'lockDays', 'format'] as const).find((name) => name in call.options);
  if (stray) {
    throw usageError(
      `--after-pg-upgrade does not go with --${longName(stray)}`,
      'The repository keeps its key, its locks and its format.',
    );
  }

  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal } = invocation;
  const { oldPgdata, check: isDry } = options;
  const cluster = await identify(invocation);
  await using op = await invocation.open();
  const result = await goOnAfterPgUpgrade(op, { cluster, oldPgdata, isDry });

  const name = nameGeneration(result.generation, result.majorVersion);
  const place = `in "${op.repository.address}"`;
  terminal.result(result);
  terminal.log(
    'info',
    {
      begun: `${isDry ? 'would begin' : 'began'} ${name} ${place}`,
      resumed: `${isDry ? 'would go' : 'went'} back to ${name} ${place}`,
      none: `${name} is the current one ${place} already`,
    }[result.change],
  );
  if (result.savedWal.length > 0) {
    terminal.log(
      'info',
      `stored the last ${result.savedWal.length} WAL file(s) of the cluster that was left`,
    );
  }
  if (result.change === 'begun' && !isDry) {
    terminal.log(
      'notice',
      'nothing after the upgrade can be restored until it has a full backup: start the server, run "pgmuster check", and take one',
    );
  }
}

async function identify(invocation: Invocation): Promise<ClusterIdentity> {
  const { options, terminal } = invocation;
  const pgdata = options.remote ? undefined : required(options, 'pgdata');
  const cluster =
    pgdata === undefined
      ? await identifyPrimary(await invocation.servers(), terminal.log)
      : await readControlFile(pgdata);
  assertStandardPages(cluster);
  if (pgdata !== undefined) await assertWholeCluster(pgdata);
  return cluster;
}
