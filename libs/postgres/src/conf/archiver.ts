import { basename, dirname, isAbsolute } from 'node:path';

import { lastSetting, type ConfTree } from './conf-tree.js';
import { simpleCommands } from './shell-words.js';

export interface ArchiverSettings {
  /** It may hold a secret, so it belongs in no message. */
  readonly command: string;
  readonly library: string;
}

/** Where a server's settings send its WAL. One command can send it to several places. */
export interface Archiver {
  /** It calls `pgmuster archive-push`, for whichever repository. */
  readonly pushes: boolean;
  /** The directory into which it copies WAL as it is. */
  readonly directory: string | undefined;
  /** What else it calls, in words that are safe to show. */
  readonly other: string | undefined;
  /** None of its WAL can reach pgmuster. A script or a library that we do not know may hand it on. */
  readonly bypassesUs: boolean;
}

const UNKNOWN = 'another program';

const TOOLS: ReadonlyArray<readonly [string, RegExp]> = [
  ['pgBackRest', /(^|\/)pgbackrest$/],
  ['Barman', /(^|\/)barman-(cloud-)?wal-archive$|barman.*\/incoming\/%f$/],
  ['WAL-G', /(^|\/)wal-g[\w.-]*$/],
];

/** These store nothing by themselves. They test, wait or tidy up around the command that does. */
const HELPERS = /^(true|false|:|cd|exit|test|\[\[?|[{}]|cmp|sleep|sync|mkdir|chmod|rm)$/;

/** What these leave in a directory is not WAL as it is, or is on another host. */
const NO_PLAIN_COPY = /^(ssh|scp|gzip|pigz|p?bzip2|xz|lz4|lzop|zstd|gpg|openssl|age)$/;

export function archiverSettingsIn(conf: ConfTree): ArchiverSettings {
  return {
    command: lastSetting(conf, 'archive_command')?.value ?? '',
    library: lastSetting(conf, 'archive_library')?.value ?? '',
  };
}

export function recogniseArchiver({ command, library }: ArchiverSettings): Archiver {
  // A library is used in place of the command.
  if (library.trim() !== '') {
    const other = `the archive_library "${basename(library.trim())}"`;
    return { pushes: false, directory: undefined, other, bypassesUs: false };
  }

  const calls = callsOf(command);
  const has = (kind: Call['kind']): boolean => calls.some((call) => call.kind === kind);
  const directory = calls.find((call) => call.kind === 'copy')?.directory;
  const tool = calls.find((call) => call.kind === 'tool')?.name;
  // Beside a command that stores the file, one that is not given the file only prepares or reports.
  const hasUnknown = has('unknown') || (has('aside') && !has('push') && !has('copy') && !tool);
  return {
    pushes: has('push'),
    directory,
    other: tool ?? (hasUnknown ? UNKNOWN : undefined),
    bypassesUs: tool !== undefined && !has('push') && !has('copy') && !hasUnknown,
  };
}

type Call =
  | { readonly kind: 'push' | 'helper' | 'unknown' | 'aside' }
  | { readonly kind: 'tool'; readonly name: string }
  | { readonly kind: 'copy'; readonly directory: string };

function callsOf(command: string): Call[] {
  const commands = simpleCommands(command);
  const isPlain = !commands.flat().some((word) => NO_PLAIN_COPY.test(basename(word)));
  return commands.flatMap((words) => {
    const shell = words.findIndex(
      (word, i) => /^(ba|da)?sh$/.test(basename(word)) && words[i + 1] === '-c',
    );
    return shell >= 0 ? callsOf(words[shell + 2] ?? '') : [callOf(words, isPlain)];
  });
}

function callOf(words: readonly string[], isPlain: boolean): Call {
  const program = basename(words.find((word) => !/^(if|then|else|!)$/.test(word)) ?? ':');
  if (HELPERS.test(program)) return { kind: 'helper' };
  // pgBackRest has a command "archive-push" too.
  if (words.includes('archive-push') && words.some((word) => basename(word) === 'pgmuster')) {
    return { kind: 'push' };
  }
  const name = TOOLS.find(([, pattern]) => words.some((word) => pattern.test(word)))?.[0];
  if (name) return { kind: 'tool', name };

  const target = words.findLast((word) => word.endsWith('/%f'));
  if (target !== undefined && isPlain && (isAbsolute(target) || program === 'cp')) {
    return { kind: 'copy', directory: dirname(target).replaceAll('%%', '%') };
  }
  // A copy under a temporary name is renamed by a later command.
  const isTemporary = program === 'cp' && /\/\.?%f\.(tmp|part|new)$/.test(words.at(-1)!);
  if (isTemporary || program === 'mv') return { kind: 'helper' };
  return { kind: words.some((word) => /%[pf]/.test(word)) ? 'unknown' : 'aside' };
}
