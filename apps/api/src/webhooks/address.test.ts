import { expect, it } from 'vitest';

import { originOf, parseAddress } from './address.js';

const KEY = 'hunter2'.padEnd(32, '0');

it.each([
  ['https://a.example/hunter2', undefined, 'json', 'https://a.example'],
  ['HTTP://a.example:81/?hunter2', 'slack', 'slack', 'http://a.example:81'],
  ["mailto:o'neil+db@a.example", undefined, 'mail', "mailto:o'neil+db@a.example"],
  ['MAILTO:root@localhost', 'mail', 'mail', 'mailto:root@localhost'],
  [`pagerduty:${KEY}`, undefined, 'pagerduty', 'https://events.pagerduty.com'],
  [`pagerduty:${KEY}?url=https://eu.example/v2`, 'pagerduty', 'pagerduty', 'https://eu.example'],
] as const)('reads %s, and shows no secret of it', (url, given, format, origin) => {
  const address = parseAddress(url, given);
  expect([address.format, originOf(address)]).toEqual([format, origin]);
});

it.each([
  ['', undefined, /no address/],
  ['hunter2@a.example', undefined, /no address/],
  ['ftp://a.example/hunter2', undefined, /no address/],
  ['https://me:hunter2@a.example/', undefined, /no address/],
  ['https://a.example/hunter2 ', undefined, /no address/],
  ['mailto:', undefined, /not one mail address/],
  ['mailto:a@a.example,b@a.example', undefined, /not one mail address/],
  ['mailto:a@a.example?bcc=b@a.example', undefined, /not one mail address/],
  ['mailto:a@a.example\r\nBcc: b@a.example', undefined, /not one mail address/],
  ['pagerduty:hunter2', undefined, /no integration key/],
  [`pagerduty:${KEY}?url=`, undefined, /no URL/],
  [`pagerduty:${KEY}?uri=https://eu.example`, undefined, /no integration key/],
  ['mailto:a@a.example', 'slack', /does not go with/],
  ['https://a.example/hunter2', 'pagerduty', /does not go with/],
] as const)('refuses %j without repeating it', (url, format, message) => {
  expect(() => parseAddress(url, format)).toThrow(message);
  expect(() => parseAddress(url, format)).not.toThrow(/hunter2/);
});
