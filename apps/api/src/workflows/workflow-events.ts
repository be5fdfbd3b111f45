import { setTimeout as sleep } from 'node:timers/promises';

import { Injectable } from '@nestjs/common';
import type { Request, Response } from 'express';

import { SECOND } from '#common/units';

import { Authenticator } from '../auth/authenticator.js';
import type { Principal } from '../auth/caller.js';
import { sequenceCursor } from '../http/paging.js';
import { WorkflowLogs } from './workflow-logs.js';
import { WorkflowsService } from './workflows.service.js';

/** The database is asked, since another API instance may have written the change. */
const POLL_INTERVAL = SECOND / 5;

/** This often the stream shows that it lives, and the token is checked again. */
const PING_INTERVAL = 10 * SECOND;

/** Streams a workflow as server-sent events, until it ends. */
@Injectable()
export class WorkflowEvents {
  constructor(
    private readonly workflows: WorkflowsService,
    private readonly logs: WorkflowLogs,
    private readonly authenticator: Authenticator,
  ) {}

  async stream(
    id: string,
    { selector }: Principal,
    request: Request,
    response: Response,
  ): Promise<void> {
    let cursor = sequenceCursor({ cursor: request.get('Last-Event-ID') || undefined });
    let workflow = await this.workflows.get(id, selector);
    response.writeHead(200, {
      'Content-Type': 'text/event-stream',
      'Cache-Control': 'no-store',
      'X-Accel-Buffering': 'no',
    });

    for (let sent = '', pingedAt = Date.now(); !response.destroyed;) {
      // The logs are read second and sent first, so that a finished workflow is the last event.
      const { items, nextCursor } = await this.logs.list(id, { limit: 1000, cursor });
      for (const line of items) {
        response.write(`event: log\nid: ${line.id}\ndata: ${JSON.stringify(line)}\n\n`);
      }
      cursor = items.at(-1)?.id ?? cursor;
      if (nextCursor !== null) continue;

      const text = JSON.stringify(workflow);
      if (text !== sent) response.write(`event: workflow\ndata: ${(sent = text)}\n\n`);
      if (workflow.finishedAt !== null) break;

      if (Date.now() - pingedAt > PING_INTERVAL) {
        await this.authenticator.identify(request);
        response.write(': ping\n\n');
        pingedAt = Date.now();
      }
      await sleep(POLL_INTERVAL);
      workflow = await this.workflows.get(id, selector);
    }
    response.end();
  }
}
