import { it } from 'vitest';

import { lacks } from '../support/fleet.js';
import { playOutage } from '../support/outage.js';

it.skipIf(lacks('Redis'))(
  'goes on through over five minutes without Redis and the API',
  { timeout: 600_000 },
  async () => {
    await playOutage({ seconds: 320, persists: true });
  },
);
