import { useMutation } from '@tanstack/react-query';
import type { ReactNode } from 'react';
import { useNavigate } from 'react-router';

import { api, bodyOf, ofCluster, type Cluster } from '../../api/client';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { MomentField, momentIn } from '../../ui/moment-field';
import { useTypedMoment } from '../../ui/use-typed-moment';
import { useZone } from '../../shell/preferences';

/** A drill restores into scratch space, starts and checks that, and removes it. */
export function DrillDialog({
  cluster: { name, agents, mirrors },
  onClose,
}: {
  cluster: Cluster;
  onClose: () => void;
}): ReactNode {
  const navigate = useNavigate();
  const [typed, setTyped] = useTypedMoment();
  const moment = momentIn(typed, useZone());
  const drill = useMutation({
    mutationFn: (data: FormData) => {
      const body = {
        agent: textOf(data, 'agent'),
        mirror: textOf(data, 'mirror'),
        target: moment && 'text' in moment ? { time: moment.text } : undefined,
      };
      return bodyOf(api.POST('/v1/clusters/{name}/drills', { ...ofCluster(name), body }));
    },
    onSuccess: ({ id }) => navigate(`/workflows/${id}`),
  });

  return (
    <Dialog title={`Drill ${name}`} onClose={onClose}>
      <Form
        mutation={drill}
        submit="Start the drill"
        disabled={moment && 'problem' in moment}
        onCancel={onClose}
      >
        <p>
          It restores into scratch space, checks the result, and removes it. The cluster is not
          touched.
        </p>
        {agents.length > 1 && (
          <Field label="On the agent">
            <select name="agent">
              <option value="">where the policy says</option>
              {agents.map((agent) => (
                <option key={agent.name}>{agent.name}</option>
              ))}
            </select>
          </Field>
        )}
        {mirrors.length > 0 && (
          <Field label="Read from">
            <select name="mirror">
              <option value="">the repository</option>
              {[...new Set(mirrors.map((mirror) => mirror.name))].map((mirror) => (
                <option key={mirror} value={mirror}>
                  the mirror {mirror}
                </option>
              ))}
            </select>
          </Field>
        )}
        <MomentField
          value={typed}
          onChange={setTyped}
          whenEmpty="Leave it empty for the latest moment."
        />
      </Form>
    </Dialog>
  );
}
