import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { zstdDecompressSync } from 'node:zlib';

export function fixture(name: string) {
  return readFileSync(new URL(`../fixtures/${name}`, import.meta.url));
}

export function unpack(name: string, directory: string) {
  execFileSync('tar', ['x', '--no-same-owner', '-C', directory], {
    input: zstdDecompressSync(fixture(`${name}.tar.zst`)),
  });
}
