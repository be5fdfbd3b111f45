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
