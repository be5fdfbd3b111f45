import type { Options } from '#settings/table';

import type { Terminal } from './terminal.js';

/** What a command is run with. */
export interface CommandCall {
  readonly operands: readonly string[];
  readonly options: Options;
  readonly terminal: Terminal;
}
