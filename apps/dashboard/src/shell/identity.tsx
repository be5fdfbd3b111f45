import { useMutation } from '@tanstack/react-query';
import type { ReactNode } from 'react';

import { api, bodyOf, type Schemas } from '../api/client';
import { SESSION, queryClient } from '../api/queries';
import { formatLabels } from '../format';
import { Failure } from '../ui/states';
import { usePrincipal } from './session';

/** A choice draws the whole page anew, and the keyboard is to go on from the menu. */
let hasChosen = false;

function noteChoice(): void {
  hasChosen = true;
}

function reachOf({ role, selector }: Schemas['GroupDto']): string {
  return `${role} of ${formatLabels(selector).join(', ') || 'all clusters'}`;
}

/** Who is signed in. A person whose groups allow different things chooses here which one counts. */
export function Identity(): ReactNode {
  const { name, role, group, choices = [] } = usePrincipal();
  const choose = useMutation({
    mutationFn: (chosen: string) =>
      bodyOf(api.PUT('/v1/session/group', { body: { group: chosen } })),
    onSuccess: noteChoice,
    onSettled: () => queryClient.invalidateQueries({ queryKey: SESSION }),
  });

  return (
    <>
      <span className="quiet role" title={name}>
        {group === undefined ? role : choices.length > 1 ? name : `${name}, ${role}`}
      </span>
      {choices.length > 1 && (
        <select
          aria-label="Act as"
          autoFocus={hasChosen}
          value={group}
          onChange={({ target }) => choose.mutate(target.value)}
        >
          {choices.map((choice) => (
            <option key={choice.name} value={choice.name}>
              {reachOf(choice)}
            </option>
          ))}
        </select>
      )}
      <Failure error={choose.error} />
    </>
  );
}
