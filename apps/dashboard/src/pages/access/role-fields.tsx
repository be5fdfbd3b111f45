import type { ReactNode } from 'react';

import type { Schemas } from '../../api/client';
import { formatLabels, parseLabels } from '../../format';
import { Field, textOf } from '../../ui/form';
import { Labels } from '../../ui/values';

type Grant = Pick<Schemas['PrincipalDto'], 'role' | 'selector'>;

/** What a token or a group may do. */
export function RoleFields({ of }: { of?: Grant }): ReactNode {
  return (
    <>
      <Field label="Role">
        <select name="role" defaultValue={of?.role}>
          <option value="viewer">viewer: reads</option>
          <option value="operator">operator: also backs up and drills</option>
          <option value="admin">admin: also restores and deletes</option>
        </select>
      </Field>
      <Field
        label="Only clusters with"
        help="Labels such as env=prod, team=shop. Empty for all clusters."
      >
        <input name="selector" defaultValue={formatLabels(of?.selector ?? {}).join(', ')} />
      </Field>
    </>
  );
}

export function grantIn(data: FormData): Grant {
  return {
    role: textOf(data, 'role') as Grant['role'],
    selector: parseLabels(textOf(data, 'selector') ?? ''),
  };
}

export function Reach({ of: { selector } }: { of: Grant }): ReactNode {
  return <span>{Object.keys(selector).length > 0 ? <Labels of={selector} /> : 'all'}</span>;
}
