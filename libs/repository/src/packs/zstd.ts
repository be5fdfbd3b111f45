import zlib from 'node:zlib';

const { ZSTD_c_compressionLevel, ZSTD_e_end, ZSTD_e_continue } = zlib.constants;

const COMPRESSION: zlib.ZstdOptions = { params: { [ZSTD_c_compressionLevel]: 1 } };

/**
 * Writes the result into `output`, which needs a byte to spare, and returns its length. Returns
 * undefined when it does not fit, is not of the `expected` length, or the input is damaged.
 */
type Transform = (input: Uint8Array, output: Buffer, expected?: number) => number | undefined;

export interface Zstd {
  readonly compress: Transform;
  readonly decompress: Transform;
}

interface StreamInternals {
  readonly _handle: {
    writeSync(flush: number, ...inputThenOutput: Array<Uint8Array | number>): void;
  };
  readonly _writeState: readonly [outputLeft: number, inputLeft: number];
}

/**
 * Node's one-shot zstd calls build a context and allocate their output every time, which costs a
 * restore a quarter of its speed. The streams' private handle reuses both.
 */
function reusing(create: () => zlib.ZstdCompress | zlib.ZstdDecompress, flush: number): Transform {
  let stream: zlib.ZstdCompress | zlib.ZstdDecompress | undefined;

  return (input, output, expected) => {
    stream ??= create().on('error', () => {});
    const { _handle, _writeState } = stream as unknown as StreamInternals;
    _handle.writeSync(flush, input, 0, input.length, output, 0, output.length);

    const [outputLeft, inputLeft] = _writeState;
    const length = output.length - outputLeft;
    const whole = !stream.destroyed && outputLeft > 0 && inputLeft === 0;
    if (whole && length === (expected ?? length)) return length;

    // The context is in the middle of a frame.
    stream.destroy();
    stream = undefined;
    return undefined;
  };
}

function allocating(run: (input: Uint8Array, limit: number) => Buffer): Transform {
  return (input, output, expected) => {
    try {
      const length = run(input, output.length - 1).copy(output);
      return length === (expected ?? length) ? length : undefined;
    } catch {
      return undefined;
    }
  };
}

export function reusingZstd(): Zstd {
  return {
    compress: reusing(() => zlib.createZstdCompress(COMPRESSION), ZSTD_e_end),
    decompress: reusing(() => zlib.createZstdDecompress(), ZSTD_e_continue),
  };
}

export const publicZstd: Zstd = {
  compress: allocating((input, maxOutputLength) =>
    zlib.zstdCompressSync(input, { ...COMPRESSION, maxOutputLength }),
  ),
  decompress: allocating((input, maxOutputLength) =>
    zlib.zstdDecompressSync(input, { maxOutputLength }),
  ),
};

/** Whether each half of `candidate` agrees with Node's public interface, twice running. */
export function agreesWithPublicZstd(candidate: Zstd): boolean {
  const sample = Buffer.from('pgmuster '.repeat(40));
  const roundTrips = (from: Zstd, to: Zstd): boolean => {
    const packed = Buffer.alloc(1024);
    const unpacked = Buffer.alloc(1024);
    const length = to.decompress(packed.subarray(0, from.compress(sample, packed) ?? 0), unpacked);
    return unpacked.subarray(0, length ?? 0).equals(sample);
  };

  try {
    return [1, 2].every(
      () => roundTrips(candidate, publicZstd) && roundTrips(publicZstd, candidate),
    );
  } catch {
    return false;
  }
}

let shared: Zstd | undefined;

/** This thread's zstd: the fast one, unless this Node's internals are not as expected. */
export function zstd(): Zstd {
  if (!shared) {
    const fast = reusingZstd();
    shared = agreesWithPublicZstd(fast) ? fast : publicZstd;
  }
  return shared;
}
