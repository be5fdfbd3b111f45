import fc from 'fast-check';
import { expect, it } from 'vitest';

import { parseReplicationMessage } from './replication-messages.js';

it('reads any bytes as a message, or refuses them with a code', () => {
  const outcomes = new Set<string>();
  fc.assert(
    fc.property(
      fc.constantFrom(0x77, 0x6b, 0x00),
      fc.uint8Array({ maxLength: 40, size: 'max' }),
      (kind, rest) => {
        try {
          outcomes.add(parseReplicationMessage(Buffer.from([kind, ...rest])).kind);
        } catch (error) {
          outcomes.add((error as { code: string }).code);
        }
      },
    ),
    { seed: 1 },
  );
  expect(outcomes).toEqual(new Set(['wal', 'keepalive', 'SESSION_LOST']));
});
