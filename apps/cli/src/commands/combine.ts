import { resolve } from 'node:path';

import { nameOf } from '#catalog/backup-record';
import { summarize } from '#catalog/backup-summary';
import { combine, planCombine } from '#engine/combine/combine';
import { planPlainDirectory, writePlainDirectory } from '#engine/combine/plain-directory';
import { summarizePlan } from '#engine/restore/decide/plan-summary';
import { longName } from '#settings/lookup';

import { usageError } from '../arguments.js';
import { Invocation } from '../invocation.js';
import { describeRestore } from '../plan-layout.js';
import type { CommandCall } from '../call.js';
import { parseSelection, type Selection } from '../selection.js';

const FOR_OUTPUT = ['tablespaceMapping', 'manifestChecksums', 'noManifest', 'noSync'] as const;

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal, { waits: true });
  const { options, terminal } = invocation;
  const select = parseSelection(call.operands)?.includes;
  if (options.output !== undefined) return writeOut(invocation, resolve(options.output), select);

  const stray = FOR_OUTPUT.find((name) => options[name] !== undefined);
  if (stray) throw usageError(`--${longName(stray)} needs -o DIR`);

  const request = { select, compress: options.compressData ?? true };
  await using op = await invocation.open({ moment: { backup: select } });
  if (options.check) {
    const { chain, existing } = await planCombine(op, request);
    const plan = { chain: chain.map(summarize), existing: existing ? summarize(existing) : null };
    return terminal.result(plan, () =>
      existing
        ? `would do nothing: ${nameOf(existing)} holds that state`
        : chain.map((backup) => `would combine ${nameOf(backup)}`).join('\n'),
    );
  }

  const backup = await combine(op, request);
  terminal.result(summarize(backup));
  if (backup.status === 'DONE') {
    terminal.log('info', 'run "pgmuster validate" now: only then can the old chain expire');
  }
}

async function writeOut(
  invocation: Invocation,
  directory: string,
  select: Selection['includes'] | undefined,
): Promise<void> {
  const { options, terminal } = invocation;
  if (options.noManifest && options.manifestChecksums) {
    throw usageError('--no-manifest and --manifest-checksums contradict each other');
  }

  const request = {
    directory,
    select,
    tablespaceMappings: options.tablespaceMapping,
    manifest: options.noManifest ? null : (options.manifestChecksums ?? 'crc32c'),
    sync: !options.noSync,
  };
  await using op = await invocation.open({ moment: { backup: select } });
  if (options.check) {
    const plan = summarizePlan(await planPlainDirectory(op, request));
    for (const warning of plan.warnings) terminal.log('warning', warning);
    return terminal.result(plan, () => describeRestore(plan));
  }

  terminal.result(summarizePlan(await writePlainDirectory(op, request)));
  terminal.log(
    'info',
    `"${directory}" is a data directory that starts as it is, with archiving off`,
  );
}
