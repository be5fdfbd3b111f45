import { it } from 'vitest';

import { PLACES, loseHosts } from '../support/stream.js';

it.for(PLACES)(
  'loses no acknowledged commit with its host, in a $store, encrypted: $encrypted',
  (place) => loseHosts(place, 1 + PLACES.indexOf(place), 2),
);
