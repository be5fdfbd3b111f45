import { expect, it } from 'vitest';

import { QueueLog } from './queue-log.js';

it('tells each trouble once, reminds of it, and tells of its end', () => {
  const lines: string[] = [];
  let now = 0;
  const log = new QueueLog(
    (level, message) => lines.push(`${level}: ${message.split('. ')[0]}`),
    'redis://queue',
    () => now,
  );

  log.joined();
  for (let i = 0; i < 3; i++) {
    log.lost(new Error('connect ECONNREFUSED'));
    log.lost(new Error('WRONGPASS invalid username-password pair.'));
    log.lost(Object.assign(new Error('role "x" does not exist'), { code: '28000' }));
    log.failed('cannot report', new Error('closed'));
  }
  now += 600_000;
  log.lost(new Error('connect ECONNREFUSED'));
  log.joined();
  log.failed('cannot report', new Error('OOM'));
  log.failed('cannot report', new Error('OOM'));

  expect(lines).toEqual([
    'warning: cannot reach the queue redis://queue: connect ECONNREFUSED',
    'warning: the queue redis://queue refuses the login: WRONGPASS invalid username-password pair',
    'warning: the queue redis://queue refuses the login: role "x" does not exist',
    'warning: cannot reach the queue redis://queue: connect ECONNREFUSED',
    'notice: has joined the queue redis://queue',
    'warning: cannot report: OOM',
  ]);
});
