import { hash, randomBytes, scrypt } from 'node:crypto';

import * as v from 'valibot';

import { MIB } from '#common/units';

import { Cipher, KEY_SIZE } from './cipher.js';

/** 32 MiB and some tens of milliseconds, which every `archive-push` that starts Node pays. */
const COST = { N: 2 ** 15, r: 8, p: 1 } as const;

const Base64 = v.pipe(v.string(), v.base64(), v.maxLength(200));

/** The repository's key under a passphrase. The bounds keep a forged cost from hanging a host. */
export const WrappedKeySchema = v.object({
  kdf: v.literal('scrypt'),
  N: v.picklist([14, 15, 16, 17, 18].map((power) => 2 ** power)),
  r: v.literal(8),
  p: v.picklist([1, 2, 3, 4]),
  salt: Base64,
  key: Base64,
});

export type WrappedKey = v.InferOutput<typeof WrappedKeySchema>;

const NAME = 'repository key';

/** An agent opens its repositories every few seconds. */
const derived = new Map<string, Promise<Buffer>>();

export function newCipher(): Cipher {
  return new Cipher(randomBytes(KEY_SIZE));
}

/** `context` is bound to the key: it unwraps only with the same. */
export async function wrapKey(
  cipher: Cipher,
  passphrase: string,
  context: string,
): Promise<WrappedKey> {
  const recipe = { kdf: 'scrypt', ...COST, salt: randomBytes(16).toString('base64') } as const;
  const sealed = (await wrapperOf(recipe, passphrase)).sealCopy(
    cipher.key,
    NAME,
    Buffer.from(context),
  );
  return { ...recipe, key: sealed.toString('base64') };
}

/** Undefined when the passphrase is wrong. */
export async function unwrapKey(
  wrapped: WrappedKey,
  passphrase: string,
  context: string,
): Promise<Cipher | undefined> {
  const sealed = Buffer.from(wrapped.key, 'base64');
  const key = (await wrapperOf(wrapped, passphrase)).open(sealed, NAME, Buffer.from(context));
  return key && new Cipher(key);
}

async function wrapperOf(
  { N, r, p, salt }: Omit<WrappedKey, 'key'>,
  passphrase: string,
): Promise<Cipher> {
  // Keyboards differ in how they compose an accented letter.
  const text = passphrase.normalize('NFC');
  const name = hash('sha256', JSON.stringify([N, r, p, salt, text]));

  if (!derived.has(name)) {
    derived.set(
      name,
      new Promise((resolve, reject) => {
        scrypt(
          text,
          Buffer.from(salt, 'base64'),
          KEY_SIZE,
          { N, r, p, maxmem: 300 * MIB },
          (error, key) => (error ? reject(error) : resolve(key)),
        );
      }),
    );
  }
  return new Cipher(await derived.get(name)!);
}
