import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { constants, zstdCompressSync, zstdDecompressSync } from 'node:zlib';

export function fixture(name: string) {
  return readFileSync(new URL(`../fixtures/${name}`, import.meta.url));
}

export function unpack(name: string, directory: string) {
  execFileSync('tar', ['x', '--no-same-owner', '-C', directory], {
    input: zstdDecompressSync(fixture(`${name}.tar.zst`)),
  });
}

/** Fails if the fixture is there already, since a fixture is a promise and is never made again. */
export function addFixture(name: string, content: string | Buffer) {
  const params = { [constants.ZSTD_c_compressionLevel]: 19, [constants.ZSTD_c_windowLog]: 25 };
  const bytes = name.endsWith('.zst') ? zstdCompressSync(content, { params }) : content;
  writeFileSync(new URL(`../fixtures/${name}`, import.meta.url), bytes, { flag: 'wx' });
}
