import { formatIsoTime } from '#common/time';

import type { CopyFacts } from './evidence.js';
import type { HealthReason } from './reason.js';

type Trouble = Pick<HealthReason, 'message' | 'hint' | 'about'>;

/** One reason for all the named copies that are not as fresh or as open as they should be. */
export function* reasonsOfCopies(
  copies: readonly CopyFacts[],
  now: number,
): Generator<HealthReason> {
  const troubles = copies.flatMap((copy) => troubleOf(copy, now) ?? []);
  const [first] = troubles;
  if (!first) return;
  yield {
    code: 'COPY_FAILING',
    severity: 'warning',
    ...first,
    message: troubles.map(({ message }) => message).join('; '),
  };
}

function troubleOf({ name, problem, failure, dueAt }: CopyFacts, now: number): Trouble | undefined {
  if (problem !== null) {
    return {
      message: `the copy "${name}" is not running: ${problem}`,
      hint: "Its agent tries again every few seconds, and that agent's log says more.",
    };
  }
  if (failure) {
    return {
      message: `the last refresh of the copy "${name}" failed: ${failure.message}`,
      hint: failure.hint,
      about: failure.workflowId,
    };
  }
  if (dueAt === null || now <= dueAt) return undefined;
  return {
    message: `a scheduled refresh of the copy "${name}" should have ended by ${formatIsoTime(dueAt)}`,
    hint: "Check that the copy's agent is online, or refresh it by hand.",
  };
}
