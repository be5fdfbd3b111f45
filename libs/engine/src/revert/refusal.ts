import pg from 'pg';

import { PgmusterError, hasCode, messageOf } from '#common/errors';
import { quoteShellWord } from '#postgres/conf/conf-file';
import { sqlstateOf } from '#postgres/client/sqlstate';

/** Says that a table cannot be taken back. `cause` follows its name. */
export function refuseTable(table: string, cause: string, hint?: string): PgmusterError {
  const word = quoteShellWord(table);
  const otherwise = `--except-table ${word} takes the rest back, and "pgmuster rescue" puts its old rows beside it.`;
  return new PgmusterError('REVERT_REFUSED', `${table} cannot be taken back: ${cause}`, {
    facts: { table },
    hint: `Nothing was written. ${hint ?? otherwise}`,
  });
}

/** For `catch`: turns what the server has refused into a refusal that names the table. */
export function blame(table: string): (error: unknown) => never {
  return (error) => {
    if (!(error instanceof pg.DatabaseError) && !hasCode(error, 'QUERY_FAILED')) throw error;
    const sqlstate = sqlstateOf(error);
    // The server's message about a value quotes it, and errors travel to the API.
    const cause = /^(22|P0)/.test(sqlstate ?? '')
      ? 'the server refuses one of its old values, which its log shows'
      : messageOf(error);
    throw refuseTable(table, cause).amended({ facts: { sqlstate } });
  };
}
