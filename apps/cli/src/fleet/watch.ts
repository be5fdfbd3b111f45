import { setTimeout as sleep } from 'node:timers/promises';

import { EventSourceParserStream } from 'eventsource-parser/stream';

import type { LogLineDto, WorkflowDto } from '#api/workflows/workflow.dto';
import { PgmusterError, hasCode } from '#common/errors';
import { MINUTE, SECOND } from '#common/units';

import type { Terminal } from '../terminal.js';
import type { ApiClient } from './api-client.js';
import { describeSummary } from './layout.js';

/** How long an API that restarts may stay away. */
const PATIENCE = 15 * MINUTE;

/** Tells what a workflow does until it ends. */
export async function watch(api: ApiClient, id: string, terminal: Terminal): Promise<WorkflowDto> {
  const told = new Map<string, string>();
  const tell = (subject: string, text: string): void => {
    if (told.get(subject) !== text) terminal.log('info', text);
    told.set(subject, text);
  };

  for (let lastId = '', heardAt = 0; ; await sleep(SECOND)) {
    try {
      const { body } = await api.request('GET', `workflows/${encodeURIComponent(id)}/events`, {
        headers: { 'last-event-id': lastId },
      });
      for await (const event of body!
        .pipeThrough(new TextDecoderStream())
        .pipeThrough(new EventSourceParserStream())) {
        heardAt = Date.now();
        if (event.event === 'log') {
          const { id: lineId, step, level, message } = JSON.parse(event.data) as LogLineDto;
          terminal.log(
            level === 'info' || level === 'notice' ? level : 'warning',
            `${step}: ${message}`,
          );
          lastId = lineId;
          continue;
        }

        const workflow = JSON.parse(event.data) as WorkflowDto;
        if (workflow.summary) tell('', describeSummary(workflow.summary));
        for (const { name, state, activity } of workflow.steps.filter(
          (step) => step.state !== 'queued',
        )) {
          tell(name, `${name}: ${state}`);
          if (activity && state === 'running') terminal.progress?.show(activity);
        }
        if (workflow.finishedAt !== null) return workflow;
      }
    } catch (error) {
      // A stream that breaks has been alive until then, however quiet.
      if (!(error instanceof PgmusterError)) heardAt = Date.now();
      else if (!hasCode(error, 'CONNECTION_FAILED') || Date.now() - heardAt > PATIENCE) throw error;
    }
  }
}
