import { join } from 'node:path';

import axe from 'axe-core';
import { chromium, type Page } from 'playwright-core';
import { expect, inject } from 'vitest';

import type { Sandbox } from '../../sandbox/sandbox.js';

const DESK = { width: 1280, height: 800 };
const PHONE = { width: 375, height: 740 };

/**
 * A browser that can reach only loopback, where pgmuster.test leads too. `faults` gathers what no
 * page may do, such as asking anyone but `baseURL` and a sign-on `provider`.
 */
export async function openBrowser(sandbox: Sandbox, baseURL: string, provider = baseURL) {
  const browser = sandbox.use(
    await chromium.launch({
      executablePath: inject('parts').browser,
      args: [
        '--host-resolver-rules=MAP pgmuster.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
        '--disable-quic',
        '--disable-gpu',
      ],
      env: { PATH: process.env.PATH!, HOME: sandbox.root },
    }),
  );
  const faults: string[] = [];

  const newPage = async () => {
    const page = await browser.newPage({
      baseURL,
      viewport: DESK,
      timezoneId: 'Asia/Kolkata',
      locale: 'en-GB',
      // A test's certificate is of an authority that it has just made.
      ignoreHTTPSErrors: baseURL.startsWith('https:'),
    });
    page.setDefaultTimeout(60_000);
    page.on('pageerror', (error) => faults.push(error.message));
    page.on(
      'console',
      (message) => /Content Security Policy/.test(message.text()) && faults.push(message.text()),
    );
    page.on(
      'request',
      (request) =>
        [baseURL, provider].some((url) => request.url().startsWith(url)) ||
        faults.push(`asked for ${request.url()}`),
    );
    return page;
  };
  return { newPage, faults };
}

/**
 * Checks a page with axe, light on a desk and dark on a phone, which it must fit with text
 * of twice the size too. With PGMUSTER_SCREENSHOTS set to a directory, it leaves pictures there.
 */
export async function inspect(page: Page, name: string) {
  await page.evaluate(axe.source);
  for (const [viewport, colorScheme] of [
    [PHONE, 'dark'],
    [DESK, 'light'],
  ] as const) {
    await page.setViewportSize(viewport);
    await page.emulateMedia({ colorScheme });
    await page.evaluate(
      'new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))',
    );
    await expectToFit(page, name);
    if (viewport === PHONE) {
      await page.evaluate(`document.documentElement.style.fontSize = '175%'`);
      await expectToFit(page, `${name} with large text`);
      await page.evaluate(`document.documentElement.style.fontSize = ''`);
    }

    const folder = process.env.PGMUSTER_SCREENSHOTS;
    if (folder) {
      await page.screenshot({
        path: join(folder, `${name}-${viewport.width}.png`),
        fullPage: true,
      });
    }

    const { violations, passes } = await page.evaluate<axe.AxeResults>('axe.run()');
    const serious = violations.filter(
      ({ impact }) => impact === 'serious' || impact === 'critical',
    );
    expect(
      serious.map(({ id, nodes }) => `${name}, ${colorScheme}: ${id}: ${nodes[0].html}`),
    ).toEqual([]);
    expect(passes.length).toBeGreaterThan(5);
  }
}

/** Neither the page nor a dialog scrolls sideways. A chart takes a moment to follow its frame. */
async function expectToFit(page: Page, name: string) {
  const stickingOut = () => {
    const frames = [document.documentElement, ...document.querySelectorAll('dialog[open]')];
    const frame = frames.find(({ scrollWidth, clientWidth }) => scrollWidth > clientWidth);
    const edge = frame?.getBoundingClientRect().right ?? Infinity;
    const beyond = [...(frame?.querySelectorAll(':not(svg *)') ?? [])].filter(
      (element) => element.getBoundingClientRect().right > edge,
    );
    return frame && (beyond.at(-1) ?? frame).outerHTML.slice(0, 200);
  };
  await expect
    .poll(() => page.evaluate(stickingOut), { message: name, timeout: 20_000 })
    .toBeUndefined();
}
