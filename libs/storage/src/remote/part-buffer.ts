import { Slots } from '#common/concurrency';
import { MIB } from '#common/units';

/** S3 wants at least 5 MiB in each part but the last, and at most 10,000 parts. A pack has under 100. */
export const PART_SIZE = 8 * MIB;

/** For all writers of the process together, which bounds their memory. */
const uploads = new Slots(6);
const freeBuffers: Array<WeakRef<Buffer>> = [];

function takeBuffer(): Buffer {
  for (let free = freeBuffers.pop(); free; free = freeBuffers.pop()) {
    const buffer = free.deref();
    if (buffer) return buffer;
  }
  return Buffer.allocUnsafeSlow(PART_SIZE);
}

/** Collects a writer's bytes into parts. One fills while others are uploaded side by side. */
export class PartBuffer {
  private filling: Buffer | undefined;
  private filled = 0;

  /** `onFull` must call `send`. It is called only when more bytes follow, so the last part is never empty. */
  async append(data: Uint8Array, onFull: () => Promise<void>): Promise<void> {
    for (let done = 0; done < data.length;) {
      if (this.filled === PART_SIZE) await onFull();
      const piece = data.subarray(done, done + PART_SIZE - this.filled);
      (this.filling ??= takeBuffer()).set(piece, this.filled);
      this.filled += piece.length;
      done += piece.length;
    }
  }

  /** Waits for room among the process's uploads, and then begins to upload what has been collected. */
  async send<T>(upload: (body: Buffer) => Promise<T>): Promise<{ sent: Promise<T> }> {
    await uploads.take();
    const buffer = this.filling ?? takeBuffer();
    const body = buffer.subarray(0, this.filled);
    this.filling = undefined;
    this.filled = 0;

    const sending = async (): Promise<T> => {
      try {
        return await upload(body);
      } finally {
        freeBuffers.push(new WeakRef(buffer));
        uploads.release();
      }
    };
    return { sent: sending() };
  }
}
