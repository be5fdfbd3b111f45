import { faultSeed, isShare, it } from '../support/share.js';
import { PLACES, loseHosts } from '../support/stream.js';

const HOSTS = isShare ? 4 : 50;

it.each(PLACES)(
  `loses no acknowledged commit with ${HOSTS} hosts, in a $store, encrypted: $encrypted`,
  { timeout: 3_600_000 },
  (place) => loseHosts(place, 101 + faultSeed + PLACES.indexOf(place), HOSTS),
);
