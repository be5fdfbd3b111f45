import { lacks } from '../support/fleet.js';
import { playOutage } from '../support/outage.js';
import { isShare, it } from '../support/share.js';

/** Over five minutes, which a share has no time for. */
const SECONDS = isShare ? 90 : 320;

it.skipIf(lacks('Redis'))(
  `goes on through ${SECONDS} seconds without Redis and the API`,
  { timeout: 600_000 },
  async () => {
    await playOutage({ seconds: SECONDS, persists: true });
  },
);
