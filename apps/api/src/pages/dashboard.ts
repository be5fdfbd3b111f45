import { join } from 'node:path';

import express, { Router } from 'express';

import { PACKAGE_ROOT } from '#common/installation';

const ROOT = join(PACKAGE_ROOT, 'dist', 'dashboard');

/** Each has a link of its own, and all are the one document, which holds no data. */
const PAGES = /^\/((clusters|workflows|agents|access)(\/.*)?)?$/;

export function dashboard(): Router {
  return Router()
    .use('/assets', express.static(join(ROOT, 'assets'), { immutable: true, maxAge: '1y' }))
    .get(PAGES, (_, response) => response.sendFile('index.html', { root: ROOT }));
}
