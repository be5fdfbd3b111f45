import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { api, bodyOf } from '../../api/client';
import type { PolicyPreview } from '../../api/policies';
import { queryClient } from '../../api/queries';
import { Dialog, Form } from '../../ui/form';

export function PolicyRemoval({
  of,
  onRemoved,
  onClose,
}: {
  of: PolicyPreview;
  onRemoved?: () => void;
  onClose: () => void;
}): ReactNode {
  // What is removed must be what was shown, though the page goes on polling.
  const [{ policy, revision, clusters }] = useState(of);
  const remove = useMutation({
    mutationFn: (_: FormData) =>
      bodyOf(
        api.DELETE('/v1/policies/{name}', {
          params: { path: { name: policy.name }, query: { revision } },
        }),
      ),
    onSuccess: () => {
      onClose();
      onRemoved?.();
      void queryClient.invalidateQueries();
    },
  });

  return (
    <Dialog title={`Remove the policy ${policy.name}`} onClose={onClose}>
      <Form mutation={remove} submit="Remove it" dangerous onCancel={onClose}>
        {clusters.length === 0 && <p>It governs no cluster.</p>}
        {[...Map.groupBy(clusters, ({ fallback }) => fallback)].map(([next, group]) => {
          const names = group.map(({ name }) => name).join(', ');
          return next === null ? (
            <p key="" className="note warning">
              No policy will govern {names}, so nothing will run there by itself.
            </p>
          ) : (
            <p key={next}>
              The policy <strong>{next}</strong> will govern {names}, with its schedules and its
              retention.
            </p>
          );
        })}
      </Form>
    </Dialog>
  );
}
