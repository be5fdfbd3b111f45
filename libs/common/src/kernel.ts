import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { PACKAGE_ROOT } from './installation.js';

const WASM_PAGE = 65_536;

interface Memory {
  readonly buffer: ArrayBuffer;
  grow(pages: number): number;
}

/** Node's types leave WebAssembly to the browser's library. */
declare const WebAssembly: {
  Module: new (bytes: Buffer) => object;
  Instance: new (module: object) => { exports: { memory: Memory } };
};

/** Starts one of our WebAssembly modules, with `size` bytes of its memory for the caller's data. */
export function loadKernel<Functions>(
  name: string,
  size: number,
): { functions: Functions; bytes: Buffer } {
  const module = new WebAssembly.Module(readFileSync(join(PACKAGE_ROOT, 'dist', `${name}.wasm`)));
  const { exports } = new WebAssembly.Instance(module);
  const start = exports.memory.grow(Math.ceil(size / WASM_PAGE)) * WASM_PAGE;
  return {
    functions: exports as Functions,
    bytes: Buffer.from(exports.memory.buffer, start, size),
  };
}
