import { readFile, stat } from 'node:fs/promises';
import { hostname } from 'node:os';
import { dirname, join } from 'node:path';

import { ifExists, replaceFile } from '#common/files';
import { productVersion } from '#common/installation';
import { PATRONI_BASE_CONF } from '#patroni/layout';
import { LIMIT_NAMES, higherLimits, parseControlFile } from '#postgres/cluster/control-file';
import { editConf } from '#postgres/conf/conf-edit';
import { confLine, isOff } from '#postgres/conf/conf-file';
import { lastSetting, readConfTree, type ConfTree } from '#postgres/conf/conf-tree';
import { formatLsn } from '#postgres/wal/lsn';
import type { RecoveryPoint } from '#postgres/wal/recovery-target';
import { formatTimestamp } from '#postgres/wal/timestamp';
import { historyFileName } from '#postgres/wal/wal-name';

import type { Operation } from '../../operation.js';
import { HELD_BACK_CONTROL_FILE } from '../../own-files.js';
import { serverTarget } from '../decide/landing.js';
import type { RestorePlan } from '../decide/plan.js';
import { ConfigFiles, INHERITED, RECOVERY_CONF, includesRecovery } from './config-files.js';
import type { FileAccess } from './file-access.js';
import { writeRecoveryEnd } from './recovery-end.js';

/** PostgreSQL's built-in values of `LIMIT_NAMES`. */
function defaultLimits(majorVersion: number): number[] {
  return [100, 8, 10, 0, majorVersion >= 19 ? 128 : 64];
}

const SYNC_METHOD = 'recovery_init_sync_method';

/** Sets the restored cluster up to recover to the plan's target, and to nothing else. */
export async function writeRecoverySettings(
  op: Operation,
  plan: RestorePlan,
  restoreCommand: string,
  access: FileAccess,
  { remember, isSynced }: { remember?: (path: string) => Promise<void>; isSynced?: boolean } = {},
): Promise<void> {
  const { pgdata } = plan.destination;
  const { copyPort, standby } = plan.request;
  const { mainFile, takesInclude } = plan.config;
  const auto = join(pgdata, 'postgresql.auto.conf');
  const signature = `# added by pgmuster ${productVersion()}`;
  await new ConfigFiles(op, plan, access, remember).settle();

  const tree = await readConfTree(mainFile, auto);
  // The server would else open and sync each file, the kept cluster's too, which takes longer the more there are.
  const syncsAtOnce =
    isSynced &&
    op.source.cluster.majorVersion >= 14 &&
    process.platform === 'linux' &&
    !lastSetting(tree, SYNC_METHOD);
  const recovery = [
    signature,
    ...resets(tree),
    confLine('restore_command', restoreCommand),
    ...targetSettings(plan),
    ...(syncsAtOnce ? [confLine(SYNC_METHOD, 'syncfs')] : []),
  ];
  // What a standby needs to follow its primary does no harm after its promotion.
  const isHarmless = followsLatest(plan) && plan.point.kind === 'end';
  // Patroni sets a replica's recovery up itself, and reloads or restarts it for as long as another
  // setting wins. Its postgresql.conf begins by including its base file, so ours are only defaults there.
  const base = join(dirname(mainFile), PATRONI_BASE_CONF);
  const isUnderPatroni = isHarmless && tree.files.includes(base);
  const including = isUnderPatroni ? base : takesInclude ? mainFile : undefined;

  const recoveryFile = join(dirname(mainFile), RECOVERY_CONF);
  if (including !== undefined) {
    await remember?.(recoveryFile);
    await remember?.(including);
    await replaceFile(recoveryFile, [...recovery, ''].join('\n'), access);
    await editConf(
      including,
      {
        replace: (setting) => (includesRecovery(setting) ? null : undefined),
        append: [
          `${confLine(isUnderPatroni ? 'include_if_exists' : 'include', RECOVERY_CONF)} ${signature}`,
        ],
      },
      access,
    );
  }

  // postgresql.auto.conf is read last, so these hold whatever the other files say.
  const overrides = [
    ...(await raisedLimits(op, plan, tree)),
    ...settingsForPause(op, plan, tree),
    ...settingsForSummarizer(op, plan, tree),
    ...(standby?.primaryConninfo === undefined
      ? []
      : [confLine('primary_conninfo', standby.primaryConninfo)]),
    ...(copyPort === undefined ? [] : copySettings(copyPort)),
  ];
  // A start command may write postgresql.conf anew, as Patroni's does, and leaves this file alone.
  const included = dirname(recoveryFile) === pgdata ? RECOVERY_CONF : recoveryFile;
  const own = takesInclude ? [signature, confLine('include_if_exists', included)] : recovery;
  const needsEnd = !isUnderPatroni && (takesInclude || !isHarmless);
  const end = needsEnd
    ? [await writeRecoveryEnd(plan, isHarmless, syncsAtOnce ? [SYNC_METHOD] : [], access)]
    : [];
  await editConf(auto, { append: [...(isUnderPatroni ? [] : own), ...end, ...overrides] }, access);

  await replaceFile(
    join(pgdata, standby ? 'standby.signal' : 'recovery.signal'),
    `${signature}\n`,
    access,
  );
  if (standby && plan.request.target.timeline === undefined && !followsLatest(plan)) {
    op.log(
      'warning',
      `the standby is bound to timeline ${plan.history.timeline}, since the later ones are not the cluster's; after a failover, give it the new one as recovery_target_timeline`,
    );
  }
  if (copyPort === undefined && !standby) await warnOfOriginal(op, plan);
}

/** Undoes the recovery settings of files that are not ours to edit. A later line wins. */
function resets({ settings }: ConfTree): string[] {
  const defaults: Readonly<Record<string, string>> = {
    recovery_target_inclusive: 'on',
    recovery_target_action: 'pause',
    recovery_min_apply_delay: '0',
  };
  const names = new Set(settings.map(({ name }) => name).filter((name) => INHERITED.test(name)));
  names.delete('restore_command');
  names.delete('recovery_target_timeline');
  return [...names].map((name) => confLine(name, defaults[name] ?? ''));
}

async function warnOfOriginal(
  { log }: Operation,
  { chain, destination, decision }: RestorePlan,
): Promise<void> {
  if (decision.takesClustersPlace && !destination.isBesideCluster) return;
  const { host, pgdata } = chain[0]!.content.source;
  if (pgdata === destination.pgdata || host !== hostname() || !(await ifExists(stat(pgdata)))) {
    return;
  }
  log(
    'warning',
    `if this is a copy, start it with archive_mode off and on another port, or it will archive beside "${pgdata}"; --copy sees to both`,
  );
}

/** The original may have had its limits from a command line, or from files that are gone. */
async function raisedLimits(
  { log }: Operation,
  plan: RestorePlan,
  tree: ConfTree,
): Promise<string[]> {
  const path = join(plan.destination.pgdata, HELD_BACK_CONTROL_FILE);
  const control = parseControlFile(await readFile(path), path);
  const needed = higherLimits(control.limits, plan.replay.limits);
  const defaults = defaultLimits(control.majorVersion);

  return LIMIT_NAMES.flatMap((name, i) => {
    if (Number(lastSetting(tree, name)?.value ?? defaults[i]) >= needed[i]!) return [];
    log(
      'notice',
      `raising ${name} to ${needed[i]} in postgresql.auto.conf, since the recovery needs the original's value`,
    );
    return [confLine(name, String(needed[i]))];
  });
}

/** Without hot standby a server cannot pause at its target, and shuts down there instead. */
function settingsForPause({ log }: Operation, plan: RestorePlan, tree: ConfTree): string[] {
  const { point, action = 'pause' } = serverTarget(plan);
  const pauses = point.kind !== 'end' && action === 'pause';
  if (!pauses || !isOff(lastSetting(tree, 'hot_standby')?.value ?? '')) return [];

  log('notice', 'turning hot_standby on in postgresql.auto.conf, so that the recovery can pause');
  return [confLine('hot_standby', 'on')];
}

/**
 * A recovery that stops before a fork of its timeline leaves a history file that runs backwards.
 * The WAL summarizer believes the first switch point, and waits for WAL that never comes. The server
 * then keeps all its WAL, and a promotion that waits for the summarizer fails.
 */
function settingsForSummarizer({ log }: Operation, plan: RestorePlan, tree: ConfTree): string[] {
  const { history, chain, replay, point } = plan;
  const runsBackwards = history.ancestors.some(
    ({ timeline, until, overstated }) =>
      timeline >= chain[0]!.wal.timeline &&
      (overstated || (point.kind !== 'end' && (plan.stopsEarlyAt ?? replay.last!.lsn) <= until)),
  );
  if (!runsBackwards || isOff(lastSetting(tree, 'summarize_wal')?.value ?? 'off')) return [];

  log(
    'warning',
    "turning summarize_wal off in postgresql.auto.conf, since PostgreSQL's summarizer cannot follow a recovery to before an earlier one. " +
      "Turn it on again after the promotion, once pg_wal holds only the new timeline's segments: pg_switch_wal() and then a CHECKPOINT remove the others.",
  );
  return [confLine('summarize_wal', 'off')];
}

function followsLatest({ request, history, inventory }: RestorePlan): boolean {
  const { timeline = 'latest' } = request.target;
  const isLatest = history.timeline >= Math.max(...inventory.histories.keys());
  return request.standby !== undefined && timeline === 'latest' && isLatest;
}

function targetSettings(plan: RestorePlan): string[] {
  const { history, inventory } = plan;
  const { point, action } = serverTarget(plan);
  const inclusive = 'inclusive' in point ? point.inclusive : undefined;
  // The server refuses a timeline number whose history it cannot read.
  const known = history.timeline === 1 || inventory.files.has(historyFileName(history.timeline));
  const timeline = followsLatest(plan) ? 'latest' : known ? String(history.timeline) : 'current';

  return [
    ...pointSetting(point),
    ...(inclusive === undefined ? [] : [confLine('recovery_target_inclusive', String(inclusive))]),
    confLine('recovery_target_timeline', timeline),
    ...(action === undefined ? [] : [confLine('recovery_target_action', action)]),
  ];
}

function pointSetting(point: RecoveryPoint): string[] {
  switch (point.kind) {
    case 'end':
      return [];
    case 'immediate':
      return [confLine('recovery_target', 'immediate')];
    case 'time':
      return [confLine('recovery_target_time', formatTimestamp(point.time))];
    case 'xid':
      return [confLine('recovery_target_xid', String(point.xid))];
    case 'lsn':
      return [confLine('recovery_target_lsn', formatLsn(point.lsn))];
    case 'name':
      return [confLine('recovery_target_name', point.name)];
  }
}

/** A copy must not touch the original's archive or logs, wait for its standbys or drain its slots. */
function copySettings(port: number): string[] {
  return [
    confLine('archive_mode', 'off'),
    ...(port === 0 ? [] : [confLine('port', String(port))]),
    confLine('synchronous_standby_names', ''),
    confLine('max_logical_replication_workers', '0'),
    confLine('log_directory', 'log'),
  ];
}
