import { createBullBoard } from '@bull-board/api';
import { BullMQAdapter } from '@bull-board/api/bullMQAdapter';
import { ExpressAdapter } from '@bull-board/express';
import type { INestApplication } from '@nestjs/common';
import { Router } from 'express';

import { PgmusterError, hasCode } from '#common/errors';
import { LANES, REPORT_QUEUE, SCHEDULE_QUEUE, agentQueue } from '#workflows/names';

import { Authenticator, isRead } from '../auth/authenticator.js';
import { assertMay } from '../auth/caller.js';
import { Database } from '../database/database.js';
import { AgentQueues } from '../workflows/agent-queues.js';

export const BOARD_PATH = '/queues';

const FOREIGN_LINK = /<link [^>]*href="https:[^>]*>/g;

/** Bull Board, to look at only: a change made there would pass by the roles and the audit log. */
export function queueBoard(app: INestApplication): Router {
  const authenticator = app.get(Authenticator);
  const database = app.get(Database);
  const queues = app.get(AgentQueues);
  const serverAdapter = new ExpressAdapter().setBasePath(BOARD_PATH);
  const uiConfig = {
    boardTitle: 'pgmuster queues',
    miscLinks: [{ text: 'Dashboard', url: '/' }],
    hideRedisDetails: true,
  };
  const board = createBullBoard({ queues: [], serverAdapter, options: { uiConfig } });

  return Router()
    .use(async (request, response, next) => {
      try {
        assertMay(await authenticator.identify(request), 'fleet admin');
      } catch (error) {
        if (hasCode(error, 'UNAUTHORIZED') && request.accepts(['json', 'html']) === 'html') {
          return response.redirect('/?then=queues');
        }
        throw error;
      }
      if (!isRead(request)) {
        throw new PgmusterError('FORBIDDEN', 'the queues can only be looked at here', {
          hint: 'Cancel or retry the workflow instead.',
        });
      }

      const agents = await database.selectFrom('agents').select('name').orderBy('name').execute();
      const names = [
        ...agents.flatMap(({ name }) => LANES.map((lane) => agentQueue(name, lane))),
        REPORT_QUEUE,
        SCHEDULE_QUEUE,
      ];
      board.replaceQueues(
        names.map(
          (name) =>
            new BullMQAdapter(queues.queue(name), { readOnlyMode: true, allowRetries: false }),
        ),
      );
      // Its page names a font of another host, which the content security policy would only block.
      const send = response.send.bind(response);
      response.send = (body: unknown) =>
        send(
          typeof body === 'string' && request.accepts(['json', 'html']) === 'html'
            ? body.replace(FOREIGN_LINK, '')
            : body,
        );
      next();
    })
    .use(serverAdapter.getRouter() as Router);
}
