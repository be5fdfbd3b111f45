import { vi } from 'vitest';

import { locationAt, openStore } from '#storage/open-store';

import { S3Server, type Fault, type S3Call } from '../../sandbox/s3.js';
import { testSandbox } from './site.js';

/** A server for the current test, and a store of this process in it. */
export async function s3Store() {
  const server = await S3Server.start(await testSandbox());
  for (const name of Object.keys(process.env).filter((key) => key.startsWith('AWS_'))) {
    vi.stubEnv(name, undefined);
  }
  const credentials = { AWS_ACCESS_KEY_ID: 'test', AWS_SECRET_ACCESS_KEY: 'not-a-real-secret' };
  for (const [name, text] of Object.entries({ ...server.env, ...credentials })) {
    vi.stubEnv(name, text);
  }

  return { server, store: openStore(locationAt(server.address('in/here'))) };
}

/** Lets `fault` have the first `times` calls that match. `left` counts down. */
export function sometimes(matches: (call: S3Call) => boolean, fault: Fault, times = 1) {
  const limited = Object.assign(
    ((call, pass) =>
      limited.left > 0 && matches(call) && limited.left--
        ? fault(call, pass)
        : pass(call)) as Fault,
    { left: times },
  );
  return limited;
}
