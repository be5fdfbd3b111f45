import pg from 'pg';
import { expect, it } from 'vitest';

import { PgmusterError } from '#common/errors';

import { isSilence } from './silence.js';

const coded = (code: string) => Object.assign(new Error('failed'), { code });

it.each([
  [coded('ECONNREFUSED'), true],
  [coded('ENOTFOUND'), true],
  [new Error('timeout expired'), true],
  [coded('ERR_TLS_CERT_ALTNAME_INVALID'), false],
  [coded('DEPTH_ZERO_SELF_SIGNED_CERT'), false],
  [coded('UNABLE_TO_VERIFY_LEAF_SIGNATURE'), false],
  [new Error('The server does not support SSL connections'), false],
  [new pg.DatabaseError('no entry', 0, 'error'), false],
  [undefined, false],
])('judges %o', (cause, expected) => {
  const error = new PgmusterError('CONNECTION_FAILED', 'could not connect', { hint: '', cause });
  expect(isSilence(error)).toBe(expected);
});
