import { formatLocalTime } from '#common/time';
import { lookAtEvents, parseQuestion, type Answer } from '#engine/events/look';

import { describeEvents } from '../accident-layout.js';
import type { CommandCall } from '../call.js';
import { Invocation } from '../invocation.js';
import { describeTableTotals, describeTransactions } from '../totals-layout.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal, { waits: true });
  const { options, terminal } = invocation;
  const { since, until, dbname: database, table: tables, xid: xids, by, minRows, pgdata } = options;
  const question = parseQuestion(
    { since, until, database, tables, xids, by, minRows, pgdata },
    { needsOffset: false },
  );
  await using op = await invocation.open({
    maxRate: call.options.maxRate,
    moment: { time: question.until },
  });

  const answer = await lookAtEvents(op, question);
  const { items, warnings, reach } = answer;
  for (const warning of warnings) terminal.log('warning', warning);
  terminal.result(items, () => describe(answer));

  const ofTables = tables ? ` of a table named ${tables.join(' or ')}` : '';
  if (xids) {
    if (items.length === 0) {
      terminal.log('info', `no events${ofTables} in transaction ${xids.join(' or ')}`);
    }
    return;
  }
  if (items.length === 0 || options.verbose) {
    const found = items.length === 0 ? `no events${ofTables}` : 'looked';
    terminal.log('info', `${found} since ${formatLocalTime(Date.parse(reach.since))}`);
  }
  if (!reach.isLive && until === undefined) {
    terminal.log(
      'notice',
      "only archived WAL was read; on the server's host, -D PGDATA adds the latest",
    );
  }
}

function describe({ by, items }: Answer): string {
  if (by === 'table') return describeTableTotals(items);
  return by === 'transaction' ? describeTransactions(items) : describeEvents(items);
}
