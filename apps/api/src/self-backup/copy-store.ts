import { createHmac } from 'node:crypto';

import * as v from 'valibot';

import { PgmusterError, hasCode } from '#common/errors';
import { makeDirectory } from '#common/files';
import { HOUR } from '#common/units';
import type { Cipher } from '#repository/crypto/cipher';
import { readPassphrase } from '#repository/crypto/passphrase';
import { newCipher, unwrapKey, wrapKey, type WrappedKey } from '#repository/crypto/wrapped-key';
import { decodeDocument, encodeDocument } from '#repository/document';
import { assertExclusiveCreate } from '#storage/exclusive-create';
import { formatLocation } from '#storage/location';
import type { ObjectStore } from '#storage/object-store';
import { openStore } from '#storage/open-store';

import type { SelfBackupSettings } from '../settings.js';
import {
  CopySchema,
  EnvelopeSchema,
  FORMAT,
  RowsSchema,
  seal,
  unseal,
  type Copy,
  type Rows,
} from './copy-format.js';

const COPIES = 'server-copies/';
const PARTS = 'server-parts/';
const KEY_CONTEXT = 'pgmuster server';

/** Old copies go when there are twice as many, since that takes reading all that stay. */
const KEPT_COPIES = 10;

/** The key of the copies, open and as they store it. */
export interface Keys {
  readonly cipher: Cipher;
  readonly wrapped: WrappedKey;
}

export interface StoredCopy extends Copy {
  readonly number: number;
  readonly keys: Keys;
}

export interface Survey {
  /** Of all the copies, the highest first. */
  readonly numbers: readonly number[];
  /** The newest that is not damaged. */
  readonly newest: StoredCopy | undefined;
}

/** The place that PGMUSTER_SELF_BACKUP names: numbered copies, and the parts of history that they share. */
export class CopyStore {
  readonly address: string;

  constructor(
    private readonly store: ObjectStore,
    private readonly passphrase: string,
  ) {
    this.address = formatLocation(store.location);
  }

  /** Reads the passphrase, and does not yet reach for the store. */
  static async open({ location, passphrase }: SelfBackupSettings): Promise<CopyStore> {
    return new CopyStore(openStore(location), await readPassphrase(passphrase));
  }

  get mayLookEmpty(): boolean {
    return this.store.capabilities.mayLookEmpty;
  }

  async survey(): Promise<Survey> {
    const numbers = await this.numbers();
    for (const number of numbers) {
      const newest = await this.read(number);
      if (newest) return { numbers, newest };
    }
    return { numbers, newest: undefined };
  }

  /** Makes a place without copies ready for its first. */
  async prepare(): Promise<Keys> {
    const { directory } = this.store.capabilities;
    if (directory !== undefined) await makeDirectory(directory, 0o700);
    await assertExclusiveCreate(this.store);
    const cipher = newCipher();
    return { cipher, wrapped: await wrapKey(cipher, this.passphrase, KEY_CONTEXT) };
  }

  /** False if another writer has taken the number. */
  async create(number: number, copy: Copy, { cipher, wrapped }: Keys): Promise<boolean> {
    const key = keyOfCopy(number);
    const sealed = (await seal(JSON.stringify(copy), key, cipher)).toString('base64');
    return this.store.create(key, encodeDocument({ format: FORMAT, key: wrapped, sealed }));
  }

  /** A part is named for its content, so writing it again mends it for every copy that has it. */
  async putPart(rows: Rows, { cipher }: Keys): Promise<string> {
    const json = JSON.stringify(rows);
    const name = createHmac('sha256', cipher.key).update(json).digest('hex').slice(0, 32);
    await this.store.put(PARTS + name, await seal(json, PARTS + name, cipher));
    return name;
  }

  /** Undefined if it is missing or damaged. */
  async readPart(name: string, { cipher }: Keys): Promise<Rows | undefined> {
    const sealed = await this.store.get(PARTS + name);
    return sealed && unseal(sealed, RowsSchema, PARTS + name, cipher).catch(passOverDamage);
  }

  async partNames(): Promise<Set<string>> {
    const names = await this.children(PARTS);
    return new Set(names.filter((name) => /^[\da-f]{32}$/.test(name)));
  }

  /** Removes old copies, and the parts that only they had. It leaves all if `latest` is not the latest. */
  async prune(latest: number): Promise<void> {
    const numbers = await this.numbers();
    if (numbers[0] !== latest || numbers.length < 2 * KEPT_COPIES) return;

    const unneeded = await this.partNames();
    for (const number of numbers.slice(0, KEPT_COPIES)) {
      const parts = (await this.read(number))?.tables.flatMap((table) => table.parts) ?? [];
      for (const { name } of parts) unneeded.delete(name);
    }
    await this.store.delete(numbers.slice(KEPT_COPIES).map(keyOfCopy));
    await this.store.delete([...unneeded].map((name) => PARTS + name));
    for (const folder of [COPIES, PARTS]) {
      await this.store.discardUnfinished(folder, Date.now() - HOUR);
    }
  }

  private async numbers(): Promise<number[]> {
    const names = await this.children(COPIES);
    return names
      .filter((name) => /^\d{12}$/.test(name))
      .map(Number)
      .toReversed();
  }

  /** A directory that is not there has none. */
  private children(folder: string): Promise<string[]> {
    return this.store.children(folder).catch((error: unknown) => {
      if (this.mayLookEmpty && hasCode(error, 'REPOSITORY_NOT_FOUND')) return [];
      throw error;
    });
  }

  /** Undefined if it is missing or damaged. The checksum tells damage from a wrong passphrase. */
  private async read(number: number): Promise<StoredCopy | undefined> {
    const key = keyOfCopy(number);
    const bytes = await this.store.get(key);
    try {
      return bytes && { ...(await this.decode(bytes, key)), number };
    } catch (error) {
      return passOverDamage(error);
    }
  }

  private async decode(bytes: Buffer, key: string): Promise<Copy & { keys: Keys }> {
    const facts = { location: this.address };
    const { format } = decodeDocument(bytes, v.object({ format: v.number() }), key);
    if (format > FORMAT) {
      throw new PgmusterError('FORMAT_TOO_NEW', `the server's backup has the format ${format}`, {
        facts,
        hint: 'A later pgmuster wrote it. Upgrade this server.',
      });
    }

    const { key: wrapped, sealed } = decodeDocument(bytes, EnvelopeSchema, key);
    const cipher = await unwrapKey(wrapped, this.passphrase, KEY_CONTEXT);
    if (!cipher) {
      throw new PgmusterError(
        'WRONG_PASSPHRASE',
        "the passphrase does not open the server's backup",
        {
          facts,
          hint: 'Check PGMUSTER_SELF_BACKUP_PASSPHRASE, or the file that PGMUSTER_SELF_BACKUP_PASSPHRASE_FILE names. A new passphrase needs a new place.',
        },
      );
    }
    const copy = await unseal(Buffer.from(sealed, 'base64'), CopySchema, key, cipher);
    return { ...copy, keys: { cipher, wrapped } };
  }
}

function keyOfCopy(number: number): string {
  return COPIES + String(number).padStart(12, '0');
}

function passOverDamage(error: unknown): undefined {
  if (!hasCode(error, 'CORRUPT_DATA')) throw error;
}
