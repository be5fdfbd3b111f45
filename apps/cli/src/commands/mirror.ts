import { summarizeDecision } from '#catalog/backup-summary';
import { formatSize } from '#common/units';
import { findBucket } from '#engine/check/bucket';
import { assertAllCopied, mirrorRepository } from '#engine/mirror/mirror';
import { nextPassphrase, readPassphrase } from '#repository/crypto/passphrase';
import { retentionOf } from '#settings/engine-settings';

import { parseAddress } from '../addresses.js';
import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';
import { Invocation } from '../invocation.js';
import { describeDecision } from '../plan-layout.js';

export async function run(call: CommandCall): Promise<void> {
  const [typed] = call.operands;
  if (typed === undefined) {
    throw usageError(
      'mirror needs a destination',
      'Give the first repository with -B, and the second as the operand.',
    );
  }
  const address = parseAddress(typed);
  const { encrypt, newPassphraseFile, lockDays, recheck, check: isDry } = call.options;
  const hasOwnKey =
    encrypt || newPassphraseFile !== undefined || process.env.PGMUSTER_NEW_PASSPHRASE;
  const passphrase = hasOwnKey
    ? await readPassphrase(nextPassphrase(newPassphraseFile))
    : undefined;
  // The limits in pg_rman.ini and the environment are the first repository's.
  const retention = retentionOf(call.options);

  const invocation = await Invocation.resolve(call.options, call.terminal, {
    only: [
      'PASSPHRASE_FILE',
      'PGMUSTER_PASSPHRASE_FILE',
      'BACKUP_PATH',
      'MAX_RATE',
      'PGMUSTER_MAX_RATE',
      'STORAGE_TIMEOUT',
      'PGMUSTER_STORAGE_TIMEOUT',
    ],
    waits: true,
  });
  const { terminal } = invocation;
  await using op = await invocation.open({
    mayStaySealed: call.options.passphraseFile === undefined,
  });
  const request = { address, passphrase, lockDays, retention, recheck, isDry };
  const { mirror, isNew, backups, walFiles, bytes, decisions, problems } = await mirrorRepository(
    op,
    request,
  );

  const findings = mirror && (isNew || isDry || recheck) ? await findBucket(op, mirror) : [];
  for (const { status, message, fix } of findings) {
    terminal.log(
      status === 'ok' ? 'info' : 'warning',
      `the mirror's bucket: ${message}${fix ? `. ${fix}` : ''}`,
    );
  }

  const amount = `${backups.length} backup(s) and ${walFiles} WAL file(s)`;
  const plan = [
    ...(isNew ? [`would make a repository in "${address}"`] : []),
    `would copy ${amount}`,
    ...decisions.filter(({ keep }) => !keep).map(describeDecision),
  ];
  terminal.result(
    {
      destination: address,
      created: isNew,
      backups,
      walFiles,
      bytes,
      decisions: decisions.map(summarizeDecision),
      problems,
      findings,
    },
    () => (isDry ? plan.join('\n') : ''),
  );
  for (const problem of problems.slice(1)) terminal.log('warning', `not copied: ${problem}`);
  assertAllCopied(problems);
  if (isDry) return;
  const copied =
    bytes > 0 || backups.length > 0 ? `copied ${amount}, ${formatSize(bytes)}` : 'nothing was new';
  terminal.log('info', `"${address}" is up to date: ${copied}`);
}
