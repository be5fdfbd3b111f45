import { PgmusterError } from '#common/errors';
import { assertPgCtlVersion } from '#postgres/server/pg-ctl';
import { findPrograms } from '#postgres/server/programs';

/** The folder of the programs that will start a cluster. Fails unless they are of its version. */
export async function programsFor(
  pgdata: string,
  given: string | undefined,
  majorVersion: number,
): Promise<string> {
  const pgBin = given ?? (await findPrograms(majorVersion, pgdata))?.pgBin;
  if (pgBin === undefined) {
    throw new PgmusterError(
      'SERVER_CONTROL_FAILED',
      `no pg_ctl of PostgreSQL ${majorVersion} is found`,
      {
        facts: { majorVersion },
        hint: 'Nothing was changed. Install that version, or name the folder of its programs with --pg-bin.',
      },
    );
  }
  await assertPgCtlVersion({ pgdata, pgBin }, majorVersion);
  return pgBin;
}
