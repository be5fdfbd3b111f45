import { parsePeriod } from '#catalog/event';
import { formatLocalTime } from '#common/time';
import { findEvents } from '#engine/events/events';

import { describeEvents } from '../accident-layout.js';
import type { CommandCall } from '../call.js';
import { Invocation } from '../invocation.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal, { waits: true });
  const { options, terminal } = invocation;
  const period = parsePeriod(options, { needsOffset: false });
  await using op = await invocation.open({ maxRate: call.options.maxRate });

  const { dbname: database, table: tables, minRows, pgdata } = options;
  const { events, warnings, reach } = await findEvents(op, {
    ...period,
    database,
    tables,
    minRows,
    pgdata,
  });
  for (const warning of warnings) terminal.log('warning', warning);
  terminal.result(events, () => describeEvents(events));
  if (events.length === 0 || options.verbose) {
    const ofTables = tables ? ` of a table named ${tables.join(' or ')}` : '';
    const found = events.length === 0 ? `no events${ofTables}` : 'looked';
    terminal.log('info', `${found} since ${formatLocalTime(Date.parse(reach.since))}`);
  }
  if (!reach.isLive && period.until === undefined) {
    terminal.log(
      'notice',
      "only archived WAL was read; on the server's host, -D PGDATA adds the latest",
    );
  }
}
