import { randomBytes } from 'node:crypto';
import { constants, link, lstat, open, rm, type FileHandle } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Readable } from 'node:stream';

import { PgmusterError } from '#common/errors';
import { ifExists, mayAccess, syncPath } from '#common/files';
import { quoteText } from '#postgres/catalogs/identifiers';

import { EXACT_TEXT } from './scratch-database.js';
import { TOLERATED, type Sink } from './sink.js';
import type { Extra } from './table-script.js';

const NEWLINE = 0x0a;

/** A script for psql, which makes the tables under their own names in one transaction. */
export class DumpFile implements Sink {
  private file: FileHandle | undefined;
  private readonly temporary: string;

  private constructor(private readonly path: string) {
    this.temporary = `${path}.${randomBytes(4).toString('hex')}.unfinished`;
  }

  /** Fails at once if the file cannot be made. */
  static async open(path: string): Promise<DumpFile> {
    if (await ifExists(lstat(path))) {
      throw new PgmusterError('INVALID_ARGUMENT', `"${path}" exists already`, {
        facts: { path },
        hint: 'A rescue overwrites nothing. Give a new name with -o.',
      });
    }
    if (!mayAccess(dirname(path), constants.W_OK)) {
      throw new PgmusterError(
        'INVALID_ARGUMENT',
        `"${dirname(path)}" is no directory that this user can write to`,
        {
          facts: { path },
          hint: 'Give another place with -o.',
        },
      );
    }
    return new DumpFile(path);
  }

  async begin(encoding: string): Promise<void> {
    this.file = await open(this.temporary, 'wx', 0o600);
    // After an error, psql would read the rows as commands.
    await this.file.appendFile(
      '-- Tables rescued by pgmuster. Load them with psql -f.\n\\set ON_ERROR_STOP on\n',
    );
    // The settings end with the transaction, or a pooler would hand them on to the application.
    await this.run('BEGIN');
    for (const [name, value] of Object.entries({ client_encoding: encoding, ...EXACT_TEXT })) {
      await this.run(`SET LOCAL ${name} = ${quoteText(value)}`);
    }
  }

  run(statement: string): Promise<void> {
    return this.file!.appendFile(`${statement};\n`);
  }

  async attempt({ what, statement }: Extra): Promise<boolean> {
    const handler = `WHEN ${Object.keys(TOLERATED).join(' OR ')} THEN RAISE WARNING 'left out %: %', ${quoteText(what)}, SQLERRM`;
    await this.run(
      `DO ${quoteText(`BEGIN EXECUTE ${quoteText(statement)}; EXCEPTION ${handler}; END`)}`,
    );
    return true;
  }

  async copy(statement: string, rows: Readable): Promise<number> {
    // The stream's errors must have a listener before anything is awaited.
    rows.on('error', () => {});
    await this.run(statement);
    let count = 0;
    for await (const chunk of rows as AsyncIterable<Buffer>) {
      for (let at = chunk.indexOf(NEWLINE); at >= 0; at = chunk.indexOf(NEWLINE, at + 1)) count++;
      await this.file!.appendFile(chunk);
    }
    await this.file!.appendFile('\\.\n');
    return count;
  }

  async commit(): Promise<void> {
    await this.run('COMMIT');
    await this.file!.sync();
    // Unlike a rename, a link fails when the name has been taken meanwhile.
    await link(this.temporary, this.path);
    await syncPath(dirname(this.path));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.file?.close();
    await rm(this.temporary, { force: true });
  }
}
