import { it } from 'vitest';

import { PLACES, loseHosts } from '../support/stream.js';

it.for(PLACES)(
  'loses no acknowledged commit with 50 hosts, in a $store, encrypted: $encrypted',
  { timeout: 3_600_000 },
  (place) => loseHosts(place, 101 + PLACES.indexOf(place), 50),
);
