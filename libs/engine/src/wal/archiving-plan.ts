import { recogniseArchiver, type ArchiverSettings } from '#postgres/conf/archiver';
import { quoteShellWord } from '#postgres/conf/conf-file';
import { shellWords } from '#postgres/conf/shell-words';

/** How WAL reaches us while another tool archives: by our stream, or by a command that calls both. */
type WayBeside = 'stream' | 'command';

/** What the user has asked for. */
export type ArchivingChoice = WayBeside | 'take over';

export type ArchivingPlan =
  /** The server is to get these settings. With "both" they hold the other tool's command. */
  | {
      readonly action: 'push' | 'both';
      readonly settings: Readonly<Record<string, string>>;
      /** The tool that goes on beside us with "both", and that stops getting WAL with "push". */
      readonly other: string | undefined;
    }
  /** WAL has a way to pgmuster, and nobody else needs the command. Ours could take its place. */
  | { readonly action: 'may push'; readonly settings: Readonly<Record<string, string>> }
  /** The command stays. It serves both already, or the stream brings us the WAL. */
  | { readonly action: 'keep' | 'stream'; readonly other: string }
  /** Nothing may change until the user has chosen. */
  | { readonly action: 'ask'; readonly other: string; readonly whyNoCommand: string | undefined };

/** Up to PostgreSQL 15, the server cuts a command off here, after it has put the file's path in. */
const MAX_COMMAND_BYTES = 1023;
const LONGEST_PATH = 'pg_wal/000000010000000000000001.00000028.backup';

const THEN = ' && /bin/sh -c ';

/** Decides what becomes of a server's archiver. `push` is our archive_command for its repository. */
export function planArchiving(
  present: ArchiverSettings,
  choice: ArchivingChoice | undefined,
  push: string,
): ArchivingPlan {
  const { pushes, directory, other } = recogniseArchiver(present);
  const hasLibrary = present.library.trim() !== '';
  const ours = { archive_command: push, ...(hasLibrary && { archive_library: '' }) };
  const isServed = pushes || directory !== undefined;

  if (choice === 'take over' || (!other && !isServed)) {
    return { action: 'push', settings: ours, other };
  }
  if (!other && (choice === undefined || directory === undefined)) {
    return { action: 'may push', settings: ours };
  }

  const name = other ?? 'the copy into a directory';
  if (choice === 'stream') return { action: 'stream', other: name };
  if (choice === undefined && isServed) return { action: 'keep', other: name };

  const theirs = withoutOurs(present.command);
  if (pushes && theirs.includes(push)) return { action: 'keep', other: name };
  const both = callingBoth(push, theirs);
  const whyNoCommand = hasLibrary ? 'a server with a library runs no command' : faultOf(both);
  return choice === undefined || whyNoCommand !== undefined
    ? { action: 'ask', other: name, whyNoCommand }
    : { action: 'both', settings: { archive_command: both }, other: name };
}

/**
 * The other command gets a shell of its own, so that a ";", a "||" or a comment in it cannot hide our
 * failure. Its %p, %f and %% stay as they are, for the server to replace.
 *
 * Ours goes first, because the server repeats the whole line when a part fails. archive-push accepts a
 * file again, and many other commands do not. In this order they run again only after their own failure.
 */
function callingBoth(push: string, theirs: string): string {
  return `${push}${THEN}${quoteShellWord(theirs)}`;
}

/** The other tool's part of a command that `callingBoth` has made, and any other command as it is. */
function withoutOurs(command: string): string {
  const at = command.indexOf(THEN);
  const [first, theirs] = [command.slice(0, at), shellWords(command.slice(at)).at(-1) ?? ''];
  if (at < 0 || callingBoth(first, theirs) !== command) return command;
  const { pushes, directory, other } = recogniseArchiver({ command: first, library: '' });
  return pushes && directory === undefined && !other ? theirs : command;
}

function faultOf(command: string): string | undefined {
  if (/[\n\uFFFD]/.test(command)) return 'its command has a line break, or is not in UTF-8';
  const isTooLong =
    Buffer.byteLength(command.replaceAll(/%[pf]/g, LONGEST_PATH)) > MAX_COMMAND_BYTES;
  return isTooLong ? 'the two commands together are too long for the server' : undefined;
}

/** The choices, for a hint. `command` is the one that takes these options. */
export function offerBeside(
  { other, whyNoCommand }: { other: string; whyNoCommand: string | undefined },
  command: string,
): string {
  const second =
    whyNoCommand === undefined
      ? ', or --beside command for an archive_command that calls both'
      : `; no command can call both, since ${whyNoCommand}`;
  return `Give ${command} --beside stream to get WAL from a stream${second}. With --take-over, ${other} gets no more WAL. See docs/switching.md.`;
}
