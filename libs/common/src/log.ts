export type LogLevel = 'debug' | 'info' | 'notice' | 'warning';

/** Where an operation tells what it does. The command line and the agent each supply one. */
export type Log = (level: LogLevel, message: string) => void;

export interface Progress {
  /** What is being counted, such as "copy" or "verify". */
  readonly phase: string;
  readonly doneBytes: number;
  readonly totalBytes: number;
}
