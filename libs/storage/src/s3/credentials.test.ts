import { expect, it } from 'vitest';

import { hasCredentialsService } from './credentials.js';

it.each([
  [{}, 'QEMU', false],
  [{}, 'Amazon EC2', true],
  [{ AWS_EC2_METADATA_DISABLED: 'true' }, 'Amazon EC2', false],
  [{ AWS_EC2_METADATA_SERVICE_ENDPOINT: 'http://127.0.0.1:1' }, '', true],
  [{ AWS_EC2_METADATA_DISABLED: 'true', AWS_CONTAINER_CREDENTIALS_RELATIVE_URI: '/v2' }, '', true],
])('with %j on a machine of %j, a credentials service is expected: %s', (env, vendor, expected) => {
  expect(hasCredentialsService(env, () => vendor)).toBe(expected);
});
