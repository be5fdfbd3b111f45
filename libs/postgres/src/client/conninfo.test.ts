import { expect, it } from 'vitest';

import { expandSettings } from './conninfo.js';

it("decodes a URI's parameters as libpq does, and not as a web form", async () => {
  expect(await expandSettings({ dbname: 'postgresql:///shop?password=a+b%20c' })).toMatchObject({
    dbname: 'shop',
    password: 'a+b c',
  });
});
