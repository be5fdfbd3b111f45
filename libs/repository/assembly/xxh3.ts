// AssemblyScript, compiled to WebAssembly SIMD: XXH3-64 with seed 0, for inputs of over 240 bytes.

const STRIPE: usize = 64;
const BLOCK: usize = 1024;

const PRIME32_1: u64 = 0x9e3779b1;
const PRIME64_1: u64 = 0x9e3779b185ebca87;

const SECRET = memory.data<u8>(
  [
    0xb8, 0xfe, 0x6c, 0x39, 0x23, 0xa4, 0x4b, 0xbe, 0x7c, 0x01, 0x81, 0x2c, 0xf7, 0x21, 0xad, 0x1c,
    0xde, 0xd4, 0x6d, 0xe9, 0x83, 0x90, 0x97, 0xdb, 0x72, 0x40, 0xa4, 0xa4, 0xb7, 0xb3, 0x67, 0x1f,
    0xcb, 0x79, 0xe6, 0x4e, 0xcc, 0xc0, 0xe5, 0x78, 0x82, 0x5a, 0xd0, 0x7d, 0xcc, 0xff, 0x72, 0x21,
    0xb8, 0x08, 0x46, 0x74, 0xf7, 0x43, 0x24, 0x8e, 0xe0, 0x35, 0x90, 0xe6, 0x81, 0x3a, 0x26, 0x4c,
    0x3c, 0x28, 0x52, 0xbb, 0x91, 0xc3, 0x00, 0xcb, 0x88, 0xd0, 0x65, 0x8b, 0x1b, 0x53, 0x2e, 0xa3,
    0x71, 0x64, 0x48, 0x97, 0xa2, 0x0d, 0xf9, 0x4e, 0x38, 0x19, 0xef, 0x46, 0xa9, 0xde, 0xac, 0xd8,
    0xa8, 0xfa, 0x76, 0x3f, 0xe3, 0x9c, 0x34, 0x3f, 0xf9, 0xdc, 0xbb, 0xc7, 0xc7, 0x0b, 0x4f, 0x1d,
    0x8a, 0x51, 0xe0, 0x4b, 0xcd, 0xb4, 0x59, 0x31, 0xc8, 0x9f, 0x7e, 0xc9, 0xd9, 0x78, 0x73, 0x64,
    0xea, 0xc5, 0xac, 0x83, 0x34, 0xd3, 0xeb, 0xc3, 0xc5, 0x81, 0xa0, 0xff, 0xfa, 0x13, 0x63, 0xeb,
    0x17, 0x0d, 0xdd, 0x51, 0xb7, 0xf0, 0xda, 0x49, 0xd3, 0x16, 0x55, 0x26, 0x29, 0xd4, 0x68, 0x9e,
    0x2b, 0x16, 0xbe, 0x58, 0x7d, 0x47, 0xa1, 0xfc, 0x8f, 0xf8, 0xb8, 0xd1, 0x7a, 0xd0, 0x31, 0xce,
    0x45, 0xcb, 0x3a, 0x8f, 0x95, 0x16, 0x04, 0x28, 0xaf, 0xd7, 0xfb, 0xca, 0xbb, 0x4b, 0x40, 0x7e,
  ],
  16,
);

const START = memory.data<u64>(
  [
    0xc2b2ae3d, 0x9e3779b185ebca87, 0xc2b2ae3d27d4eb4f, 0x165667b19e3779f9, 0x85ebca77c2b2ae63,
    0x85ebca77, 0x27d4eb2f165667c5, 0x9e3779b1,
  ],
  16,
);

/** The eight accumulators. */
const SUMS = memory.data(64, 16);

function swapped(lanes: v128): v128 {
  return i64x2.shuffle(lanes, lanes, 1, 0);
}

/** Adds one half of each stripe to its four accumulators. */
function accumulateHalf(sums: usize, input: usize, secret: usize, stripes: usize): void {
  let a = v128.load(sums);
  let b = v128.load(sums, 16);
  let plainA = i64x2.splat(0);
  let plainB = i64x2.splat(0);

  for (const end = input + stripes * STRIPE; input < end; input += STRIPE, secret += 8) {
    const dataA = v128.load(input);
    const dataB = v128.load(input, 16);
    const keyA = v128.xor(dataA, v128.load(secret));
    const keyB = v128.xor(dataB, v128.load(secret, 16));
    const low = i32x4.shuffle(keyA, keyB, 0, 2, 4, 6);
    const high = i32x4.shuffle(keyA, keyB, 1, 3, 5, 7);
    a = i64x2.add(a, i64x2.extmul_low_i32x4_u(low, high));
    b = i64x2.add(b, i64x2.extmul_high_i32x4_u(low, high));
    plainA = i64x2.add(plainA, dataA);
    plainB = i64x2.add(plainB, dataB);
  }
  v128.store(sums, i64x2.add(a, swapped(plainA)));
  v128.store(sums, i64x2.add(b, swapped(plainB)), 16);
}

function accumulate(input: usize, secret: usize, stripes: usize): void {
  accumulateHalf(SUMS, input, secret, stripes);
  accumulateHalf(SUMS + 32, input + 32, secret + 32, stripes);
}

/** The two halves of the 128-bit product, folded. */
function foldedProduct(x: u64, y: u64): u64 {
  const lowLow = (x & 0xffffffff) * (y & 0xffffffff);
  const highLow = (x >> 32) * (y & 0xffffffff);
  const cross = (lowLow >> 32) + (highLow & 0xffffffff) + (x & 0xffffffff) * (y >> 32);
  return (x * y) ^ ((highLow >> 32) + (cross >> 32) + (x >> 32) * (y >> 32));
}

export function begin(): void {
  memory.copy(SUMS, START, 64);
}

/** Takes whole blocks, after which more must follow. */
export function absorb(input: usize, length: usize): void {
  for (const end = input + length; input < end; input += BLOCK) {
    accumulate(input, SECRET, BLOCK / STRIPE);
    for (let at: usize = 0; at < 64; at += 8) {
      const sum = load<u64>(SUMS + at);
      store<u64>(SUMS + at, (sum ^ (sum >> 47) ^ load<u64>(SECRET + 128 + at)) * PRIME32_1);
    }
  }
}

/** Takes the rest, which is at least a stripe, of an input of `total` bytes. */
export function finish(input: usize, length: usize, total: f64): u64 {
  const whole = (length - 1) & ~(BLOCK - 1);
  absorb(input, whole);
  accumulate(input + whole, SECRET, (length - 1 - whole) / STRIPE);
  accumulate(input + length - STRIPE, SECRET + 121, 1);

  let hash = <u64>total * PRIME64_1;
  for (let at: usize = 0; at < 64; at += 16) {
    const key = SECRET + 11 + at;
    hash += foldedProduct(
      load<u64>(SUMS + at) ^ load<u64>(key),
      load<u64>(SUMS + at, 8) ^ load<u64>(key, 8),
    );
  }
  hash = (hash ^ (hash >> 37)) * 0x165667919e3779f9;
  return hash ^ (hash >> 32);
}
