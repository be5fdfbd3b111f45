import { longName } from '#settings/lookup';
import type { Options } from '#settings/table';

import { usageError } from '../arguments.js';
import type { FleetCall } from './call.js';

export interface Action {
  /** How many words may follow its name. */
  readonly operands: number;
  /** The command's options that only this action takes. */
  readonly options?: ReadonlyArray<keyof Options>;
  readonly run: (call: FleetCall) => Promise<void>;
}

/** For a command whose first operand says what to do. Without one, it lists. */
export function runAction(
  call: FleetCall,
  command: string,
  actions: Readonly<Record<string, Action>>,
): Promise<void> {
  const [name = 'list', ...rest] = call.operands;
  const action = Object.hasOwn(actions, name) ? actions[name] : undefined;
  if (!action) {
    const known = Object.keys(actions).join(', ');
    throw usageError(`there is no "fleet ${command} ${name}"`, `Say one of ${known}.`);
  }
  // The surplus word may be a secret, so it is not repeated.
  if (rest.length > action.operands) {
    throw usageError(`too many arguments for fleet ${command} ${name}`);
  }
  const stray = Object.values(actions)
    .flatMap(({ options = [] }) => options)
    .find((option) => call.options[option] !== undefined && !action.options?.includes(option));
  if (stray) throw usageError(`fleet ${command} ${name} does not take --${longName(stray)}`);
  return action.run(call);
}
