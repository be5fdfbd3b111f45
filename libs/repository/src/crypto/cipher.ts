import {
  createCipheriv,
  createDecipheriv,
  createHmac,
  createSecretKey,
  randomBytes,
  type KeyObject,
} from 'node:crypto';

export const KEY_SIZE = 32;

const NONCE_SIZE = 12;
const TAG_SIZE = 16;
const PIECE_SIZE = 32 * 1024;

/** What sealing adds after the bytes: the nonce and the tag. */
export const SEAL_SIZE = NONCE_SIZE + TAG_SIZE;

/**
 * AES-256-GCM under a key for each object, derived from its name. So nothing opens under another
 * name, and no key comes near the number of random nonces at which two might collide.
 */
export class Cipher {
  private last: { name: string; key: KeyObject } | undefined;

  constructor(readonly key: Uint8Array) {}

  /** Encrypts in place. `room` is the plain bytes followed by `SEAL_SIZE` spare ones. */
  seal(room: Buffer, name: string, context: Uint8Array): void {
    const length = room.length - SEAL_SIZE;
    const nonce = randomBytes(NONCE_SIZE);
    const cipher = createCipheriv('aes-256-gcm', this.keyOf(name), nonce).setAAD(context);

    for (let at = 0; at < length; at += PIECE_SIZE) {
      const piece = cipher.update(room.subarray(at, Math.min(length, at + PIECE_SIZE)));
      room.set(piece, at);
      // Freed at once, its memory serves the next piece. Fresh memory costs more than AES does.
      if (piece.length === PIECE_SIZE) (piece.buffer as ArrayBuffer).transfer(0);
    }
    cipher.final();
    room.set(nonce, length);
    room.set(cipher.getAuthTag(), length + NONCE_SIZE);
  }

  sealCopy(plain: Uint8Array, name: string, context: Uint8Array): Buffer {
    const room = Buffer.concat([plain], plain.length + SEAL_SIZE);
    this.seal(room, name, context);
    return room;
  }

  /** Undefined unless `sealed` was sealed with this key, this name and this context. */
  open(sealed: Buffer, name: string, context: Uint8Array): Buffer | undefined {
    const length = sealed.length - SEAL_SIZE;
    if (length < 0) return undefined;

    const nonce = sealed.subarray(length, length + NONCE_SIZE);
    const decipher = createDecipheriv('aes-256-gcm', this.keyOf(name), nonce)
      .setAAD(context)
      .setAuthTag(sealed.subarray(length + NONCE_SIZE));
    const plain = decipher.update(sealed.subarray(0, length));
    try {
      decipher.final();
      return plain;
    } catch {
      return undefined;
    }
  }

  private keyOf(name: string): KeyObject {
    if (this.last?.name !== name) {
      this.last = {
        name,
        key: createSecretKey(createHmac('sha256', this.key).update(name).digest()),
      };
    }
    return this.last.key;
  }
}
