import type { ReactNode } from 'react';

import type { Workflow } from '../../api/client';
import { sentence } from '../../format';
import { Words } from '../../ui/words';

/** What an upgrade of the repository's format has done, or would do. */
export function Upgraded({ of: { result, request } }: { of: Workflow }): ReactNode {
  if (!result.upgrade) return null;
  const { format, changed, warnings } = result.upgrade;
  const isDry = 'dryRun' in request && request['dryRun'] === true;
  const verb = !changed ? 'already has' : isDry ? 'would get' : 'now has';
  return (
    <>
      <p className="note">
        The repository {verb} format {format}.
      </p>
      {warnings.map((warning) => (
        <p key={warning} className="note warning">
          <Words of={sentence(warning)} />
        </p>
      ))}
    </>
  );
}
