import { PgmusterError } from '#common/errors';

import type { Operation } from '../operation.js';
import type { RevertRequest, RevertResult } from './revert-request.js';

export function revert(_op: Operation, _request: RevertRequest): Promise<RevertResult> {
  throw new PgmusterError('REVERT_REFUSED', 'this build cannot revert yet', {
    hint: 'Use "pgmuster rescue".',
  });
}
