import { useQuery } from '@tanstack/react-query';
import type { ReactNode } from 'react';

import { api, bodyOf } from '../api/client';
import { sentence } from '../format';
import { Age } from '../ui/values';
import { Words } from '../ui/words';

/** Shown only while the loss of this server would lose something. */
export function SelfBackupWarning(): ReactNode {
  const { data } = useQuery({
    queryKey: ['self-backup'],
    queryFn: () => bodyOf(api.GET('/v1/self-backup')),
  });
  if (!data?.problem) return null;

  const { problem, savedAt } = data;
  return (
    <aside aria-label="The server's own backup" className="note warning">
      <strong>
        <Words of={sentence(problem.message)} />
      </strong>{' '}
      <Words of={problem.hint} />{' '}
      {savedAt && (
        <>
          The last copy was made <Age at={savedAt} />.
        </>
      )}
    </aside>
  );
}
