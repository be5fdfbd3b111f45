import { summarizeDecision } from '#catalog/backup-summary';
import { hasLimit } from '#catalog/retention-policy';
import { applyRetention, previewRetention } from '#engine/retention/retention';
import { retentionOf } from '#settings/engine-settings';

import { usageError } from '../arguments.js';
import { Invocation } from '../invocation.js';
import { describeDecision } from '../plan-layout.js';
import type { CommandCall } from '../call.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal, {
    decisive: 'limit',
    waits: true,
  });
  const { options, terminal } = invocation;
  const policy = retentionOf(options);
  if (!hasLimit(policy)) {
    throw usageError(
      'expire needs a limit',
      'Give one such as --keep-data-days or --keep-monthly, here or in pg_rman.ini.',
    );
  }

  await using op = await invocation.open();
  const { decisions, expiredWalFiles } = await (options.check ? previewRetention : applyRetention)(
    op,
    policy,
  );
  const lines = [...decisions.map(describeDecision), `would expire ${expiredWalFiles} WAL file(s)`];
  terminal.result({ decisions: decisions.map(summarizeDecision), expiredWalFiles }, () =>
    options.check ? lines.join('\n') : '',
  );
  if (!options.check && expiredWalFiles === 0 && decisions.every(({ keep }) => keep)) {
    terminal.log('info', 'nothing has expired; --check says why');
  }
}
