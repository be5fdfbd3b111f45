import { useMutation, type UseMutationResult } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { useNavigate } from 'react-router';

import { api, bodyOf, type Schemas, type Workflow } from '../../api/client';
import { outcomeOf } from '../../api/queries';
import { Form } from '../../ui/form';

type Request = Schemas['RestoreRequestDto'];
type Sending = UseMutationResult<Workflow, Error, FormData>;

/** A restore or an undo in its two turns: the dry run, and the real one with the typed name. */
export function useRestoreRequest(
  name: string,
  request: Request,
): { dryRun: Sending; confirm: Sending; typed: string; setTyped: (text: string) => void } {
  const navigate = useNavigate();
  const [typed, setTyped] = useState('');
  // After a lost reply, a second click finds the first restore and starts no other.
  const [key] = useState(() => crypto.getRandomValues(new Uint32Array(4)).join('-'));
  const post = (more: Request): Promise<Workflow> =>
    bodyOf(
      api.POST('/v1/clusters/{name}/restores', {
        params: { path: { name }, header: more.dryRun ? {} : { 'Idempotency-Key': key } },
        body: { ...request, ...more },
      }),
    );

  const dryRun = useMutation({ mutationFn: (_: FormData) => outcomeOf(post({ dryRun: true })) });
  const confirm = useMutation({
    mutationFn: (_: FormData) => post({ confirm: typed || undefined }),
    onSuccess: ({ id }) => navigate(`/workflows/${id}`),
  });
  return { dryRun, confirm, typed, setTyped };
}

/** The plan takes the place of the button that asked for it, and the keyboard goes on from there. */
export function takeFocus(plan: HTMLElement | null): void {
  plan?.focus();
}

export function ShowPlan({ dryRun }: { dryRun: Sending }): ReactNode {
  return (
    <Form mutation={dryRun} submit="Show the plan">
      <p className="quiet">This changes nothing.</p>
    </Form>
  );
}
