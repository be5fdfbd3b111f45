import { expect, it } from 'vitest';

import { addressUnder, formatLocation, locationsAbove, parseLocation } from './location.js';

it.each([
  ['/backups/', '/backups/shop'],
  ['/what?/now', '/what?/now/shop'],
  ['s3://backups', 's3://backups/shop'],
  ['s3://backups/all?region=eu-west-1', 's3://backups/all/shop?region=eu-west-1'],
  ['azure://backups?credentialsFile=/etc/key', 'azure://backups/shop?credentialsFile=/etc/key'],
])('puts a folder under %s', (root, address) => {
  expect(addressUnder(root, 'shop')).toBe(address);
});

it.each([
  ['/backups/shop', ['/backups/', '/']],
  ['s3://backups', []],
  [
    's3://backups/all/shop?region=eu-west-1',
    ['s3://backups/all?region=eu-west-1', 's3://backups?region=eu-west-1'],
  ],
  ['azure://backups/shop', ['azure://backups']],
])('finds the folders above %s', (address, above) => {
  expect(locationsAbove(parseLocation(address)!).map(formatLocation)).toEqual(above);
});
