import type { Outcome } from '../sandbox/child.js';
import type { Recorder } from './venue.js';

/** How one run of pgmuster ended. */
export interface Result {
  readonly command: string;
  /** "done", "killed", or the error's code. */
  readonly outcome: string;
  readonly stdout: string;
  readonly stderr: string;
  /** Whether the fault that was planned for it came to pass. */
  readonly sabotaged?: boolean;
}

/** Something that must never happen. It ends the campaign. */
export class Finding extends Error {
  constructor(what: string, evidence?: Result | string) {
    const text =
      typeof evidence === 'object'
        ? `pgmuster ${evidence.command}\n${evidence.stderr}`
        : (evidence ?? '');
    super(`${what}\n${text}`.trim());
  }
}

/** An error must have a code and a hint, and must not be a bug's. */
export function resultOf(
  command: string,
  { code, stdout, stderr }: Outcome,
  wasKilled: boolean,
  { trace }: Recorder,
): Result {
  const fault = wasKilled ? 'power cut' : /^sabotaged: .*/m.exec(stderr)?.[0];
  const error = /^ERROR: [^]*? \[(\w+)\]\n(DETAIL: [^]*\n)?HINT: ./m.exec(stderr)?.[1];
  const outcome = code === 0 ? 'done' : code === null && fault ? 'killed' : error;
  const result = { command, outcome: outcome ?? `exit ${code}`, stdout, stderr };
  trace(`${command}: ${result.outcome}${fault ? ` (${fault})` : ''}`);
  for (const warning of stderr.match(/^WARNING: .*/gm) ?? []) trace(`    ${warning}`);

  if (outcome === undefined || outcome === 'INTERNAL_ERROR') {
    throw new Finding('a failure is not a clear error', result);
  }
  return { ...result, sabotaged: fault !== undefined };
}
