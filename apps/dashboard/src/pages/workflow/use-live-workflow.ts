import { useQuery, type UseQueryResult } from '@tanstack/react-query';
import { useEffect, useState } from 'react';

import type { Schemas, Workflow } from '../../api/client';
import { getWorkflow, queryClient } from '../../api/queries';

export type LogLine = Schemas['LogLineDto'];

/** A workflow and its log, from its event stream. Polling goes on beside it, and notices a lost connection. */
export function useLiveWorkflow(id: string): [UseQueryResult<Workflow>, LogLine[]] {
  const query = useQuery({ queryKey: ['workflow', id], queryFn: () => getWorkflow(id) });
  const [logs, setLogs] = useState<ReadonlyMap<string, LogLine>>(new Map());
  const run = query.data?.run;
  const isReachable = !query.error;

  useEffect(() => {
    if (run === undefined || !isReachable) return undefined;

    const events = new EventSource(`/v1/workflows/${encodeURIComponent(id)}/events`);
    events.addEventListener('log', ({ data }: MessageEvent<string>) => {
      const line = JSON.parse(data) as LogLine;
      setLogs((before) => new Map(before).set(line.id, line));
    });
    events.addEventListener('workflow', ({ data }: MessageEvent<string>) => {
      const workflow = JSON.parse(data) as Workflow;
      queryClient.setQueryData(['workflow', id], workflow);
      if (workflow.finishedAt !== null) events.close();
    });
    return () => events.close();
  }, [id, run, isReachable]);

  return [query, [...logs.values()]];
}
