import { randomBytes } from 'node:crypto';
import { constants, link, lstat, open, rm, type FileHandle } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Readable } from 'node:stream';

import { PgmusterError } from '#common/errors';
import { ifExists, mayAccess, syncPath } from '#common/files';
import { quoteText } from '#postgres/catalogs/identifiers';

import { bytesOf, type Encoded, type Encoding } from './encoded-session.js';
import { PREAMBLE, beginning, dollarQuoted, finishing, type Finish } from './finishing-script.js';
import { TOLERATED, type Attempt, type Sink } from './sink.js';

const NEWLINE = 0x0a;

/** A script for psql, which makes the tables under their own names in one transaction. */
export class DumpFile implements Sink {
  private file: FileHandle | undefined;
  private encoding: Encoding | undefined;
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

  async begin(encoding: Encoding): Promise<void> {
    this.encoding = encoding;
    this.file = await open(this.temporary, 'wx', 0o600);
    await this.write(
      `-- Tables rescued by pgmuster. Load them with psql -f.\n${PREAMBLE}${beginning(encoding)}`,
    );
  }

  run(statement: Encoded): Promise<void> {
    return this.write(`${statement.replace(/;$/, '')};\n`);
  }

  async attempt(what: Encoded, statement: Encoded): Promise<Attempt> {
    const handler = `WHEN ${Object.keys(TOLERATED).join(' OR ')} THEN RAISE WARNING 'left out %: %', ${quoteText(what)}, SQLERRM`;
    await this.run(
      `DO ${dollarQuoted(`BEGIN EXECUTE ${dollarQuoted(statement)}; EXCEPTION ${handler}; END`)}`,
    );
    return 'made';
  }

  async copy(statement: Encoded, openRows: () => Readable): Promise<number> {
    await this.run(statement);
    let count = 0;
    for await (const chunk of openRows() as AsyncIterable<Buffer>) {
      for (let at = chunk.indexOf(NEWLINE); at >= 0; at = chunk.indexOf(NEWLINE, at + 1)) count++;
      await this.file!.appendFile(chunk);
    }
    await this.file!.appendFile('\\.\n');
    return count;
  }

  async commit(finish: Finish): Promise<undefined> {
    await this.write(finishing(this.encoding!, finish));
    await this.file!.sync();
    // Unlike a rename, a link fails when the name has been taken meanwhile.
    await link(this.temporary, this.path);
    await syncPath(dirname(this.path));
  }

  private write(text: Encoded): Promise<void> {
    return this.file!.appendFile(bytesOf(text));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.file?.close();
    await rm(this.temporary, { force: true });
  }
}
