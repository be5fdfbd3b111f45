import { useMutation, useQuery } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { api, bodyOf, type Schemas } from '../../api/client';
import { useMay } from '../../shell/session';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { Loaded, Section } from '../../ui/states';
import { Facts } from '../../ui/values';

type Limits = Schemas['LimitsDto'];

export function LimitsSection(): ReactNode {
  const mayEdit = useMay('fleet admin');
  /** While the form is open: the limits as they were when it opened. */
  const [before, setBefore] = useState<Limits>();
  const close = (): void => setBefore(undefined);

  const limits = useQuery({
    queryKey: ['limits'],
    queryFn: () => bodyOf(api.GET('/v1/fleet/limits')),
  });
  const save = useMutation({
    mutationFn: (data: FormData) => {
      const number = (field: string): number | undefined =>
        textOf(data, field) === undefined ? undefined : Number(textOf(data, field));
      const wanted = { fleet: number('fleet'), perHost: number('perHost') };
      return bodyOf(
        api.POST('/v1/fleet/apply', { body: { limits: wanted, limitsBefore: before } }),
      );
    },
    onSettled: () => limits.refetch(),
    onSuccess: close,
  });
  const open = (): void => {
    save.reset();
    setBefore(limits.data);
  };

  return (
    <Section
      title="Work at once"
      actions={mayEdit && limits.data && <button onClick={open}>Edit the limits</button>}
    >
      <p className="quiet">
        Backups and other routine work beyond these limits wait, oldest first. Restores never do.
      </p>
      <Loaded query={limits}>
        {({ fleet, perHost }) => (
          <Facts
            of={{ 'In the fleet': fleet ?? 'no limit', 'On one host': perHost ?? 'no limit' }}
          />
        )}
      </Loaded>
      {before && (
        <Dialog title="Limits on work at once" onClose={close}>
          <Form mutation={save} submit="Save" onCancel={close}>
            <Field label="In the fleet" help="Leave it empty for no limit.">
              <input name="fleet" type="number" min={1} defaultValue={before.fleet} />
            </Field>
            <Field label="On one host">
              <input name="perHost" type="number" min={1} defaultValue={before.perHost} />
            </Field>
          </Form>
        </Dialog>
      )}
    </Section>
  );
}
