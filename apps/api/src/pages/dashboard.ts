import { join } from 'node:path';

import express, { Router, type Request, type Response } from 'express';

import { PACKAGE_ROOT } from '#common/installation';

const ROOT = join(PACKAGE_ROOT, 'dist', 'dashboard');

/** Each has a link of its own, and all are the one document, which holds no data. */
const PAGES = /^\/((clusters|workflows|reports|policies|agents|alerts|sign-in|access)(\/.*)?)?$/;

export function dashboard(): Router {
  return Router()
    .use('/assets', express.static(join(ROOT, 'assets'), { immutable: true, maxAge: '1y' }))
    .get(PAGES, (_, response) => sendDashboard(response));
}

/** At an address that is no page's, the dashboard says so itself. */
export function sendDashboard(response: Response): void {
  response.sendFile('index.html', { root: ROOT });
}

/** A program that accepts anything gets JSON. Only a browser asks for HTML first. */
export function wantsPage(request: Request): boolean {
  return request.method === 'GET' && request.accepts(['json', 'html']) === 'html';
}
