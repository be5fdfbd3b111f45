import type { Log } from '#common/log';
import { offerBeside, type ArchivingPlan } from '#engine/wal/archiving-plan';
import { editConfig, isRunByPatroni } from '#patroni/layout';
import { confLine, isOff } from '#postgres/conf/conf-file';
import { lastSetting, type ConfTree } from '#postgres/conf/conf-tree';

interface Server {
  readonly pgdata: string;
  readonly conf: ConfTree;
  readonly arclogPath: string | undefined;
  /** Set when the user has chosen no way: our archive_command, which scripts then expect whoever archives. */
  readonly unasked: string | undefined;
}

/** Says what the user must do for WAL to reach the repository, and returns the lines for postgresql.conf. */
export async function adviseOnArchiving(
  plan: ArchivingPlan,
  server: Server,
  log: Log,
): Promise<string[]> {
  if (plan.action !== 'may push' && plan.other !== undefined) {
    return adviseOnOtherArchiver({ ...plan, other: plan.other }, server, log);
  }

  const settings = { archive_mode: 'on', ...('settings' in plan && plan.settings) };
  const isNeeded = server.arclogPath === undefined;
  const advice = isNeeded
    ? 'ARCLOG_PATH is not set, so the server must push its WAL'
    : 'to have the server push its WAL instead';
  log(
    isNeeded ? 'warning' : 'info',
    `${advice}: put these lines in postgresql.conf, restart it, and run "pgmuster check"`,
  );
  if (await isRunByPatroni(server.pgdata)) {
    log('notice', `Patroni rewrites postgresql.conf, so set them with: ${editConfig(settings)}`);
  }
  return linesOf(settings);
}

function linesOf(settings: Readonly<Record<string, string>>): string[] {
  return Object.entries(settings).map(([name, text]) =>
    name === 'archive_mode' ? `${name} = ${text}` : confLine(name, text),
  );
}

/** Only the lines may hold the other tool's command, never a message. */
async function adviseOnOtherArchiver(
  plan: Exclude<ArchivingPlan, { action: 'may push' }> & { other: string },
  { pgdata, conf, unasked }: Server,
  log: Log,
): Promise<string[]> {
  const { other } = plan;
  const isArchiving = !isOff(lastSetting(conf, 'archive_mode')?.value ?? 'off');
  if (plan.action === 'ask') {
    log('warning', `${other} archives this server's WAL, and none reaches the repository yet`);
    log('notice', offerBeside(plan, '"pgmuster init --check"'));
  }
  if (unasked !== undefined) {
    log(
      'warning',
      `these lines replace the server's present archive_command, and with them ${other} gets no more WAL`,
    );
    return linesOf({ archive_mode: 'on', archive_command: unasked });
  }
  if (plan.action === 'ask') return [];

  const settings = {
    ...(!isArchiving && { archive_mode: 'on' }),
    ...('settings' in plan && plan.settings),
  };
  const said = {
    keep: `archive_command serves ${other} and pgmuster, and stays as it is: run "pgmuster check"`,
    stream: `${other} goes on archiving: keep "pgmuster stream" running, and run "pgmuster check"`,
    both: `this archive_command calls pgmuster and then ${other}, and fails if either does`,
    push: `with this archive_command, ${other} gets no more WAL`,
  };
  log(plan.action === 'push' ? 'warning' : 'info', said[plan.action]);
  if (Object.keys(settings).length === 0) return [];

  const lines = linesOf(settings);
  if (await isRunByPatroni(pgdata)) {
    log('notice', 'Patroni rewrites postgresql.conf, so run the command in the last line');
    return [...lines, `# ${editConfig(settings)}`];
  }
  const names = ['archive_library', 'archive_command'];
  const { file } = names.map((name) => lastSetting(conf, name)).find((one) => one?.value)!;
  log(
    'info',
    `put it at the end of "${file}", ${isArchiving ? 'reload' : 'restart'} the server, and run "pgmuster check"`,
  );
  return lines;
}
