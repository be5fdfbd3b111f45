import type { ReactNode } from 'react';

import type { PolicyPreview } from '../../api/policies';
import { sentence } from '../../format';
import { Facts, Time } from '../../ui/values';
import { Words } from '../../ui/words';
import { SOURCES, describeLimits, describeSubject } from './terms';

export function NextRuns({ of }: { of: readonly string[] }): ReactNode {
  return (
    <span className="links">
      {of.map((at) => (
        <Time key={at} at={at} />
      ))}
    </span>
  );
}

/** `runs` is how many of each schedule's next runs are shown. */
export function PolicyFacts({
  of: { policy, schedules, warnings },
  runs,
}: {
  of: PolicyPreview;
  runs: number;
}): ReactNode {
  return (
    <>
      {warnings.map((warning) => (
        <p key={warning} className="note warning">
          <Words of={sentence(warning)} />
        </p>
      ))}
      <Facts
        of={{
          For: describeSubject(policy),
          ...Object.fromEntries(
            schedules.map(({ task, cron, nextRuns }) => [
              task,
              <span key={task} className="links">
                <code>{cron}</code>
                <span className="quiet">next</span>
                <NextRuns of={nextRuns.slice(0, runs)} />
              </span>,
            ]),
          ),
          'Time zone': policy.timezone ?? 'UTC',
          'Spread over': policy.spread,
          Keeps: describeLimits(policy.retention),
          RPO: policy.rpo,
          'Oldest last backup': policy.maxAge,
          'Backups are started': policy.backupsElsewhere && 'elsewhere',
          'Backs up from': policy.backupFrom && SOURCES[policy.backupFrom],
          'Drills on': policy.drillAgent,
        }}
      />
    </>
  );
}
