import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { api, bodyOf, type Backup } from '../../api/client';
import { outcomeOf, queryClient } from '../../api/queries';
import { refusal } from '../../api/refusal';
import { useZone } from '../../shell/preferences';
import { useMay } from '../../shell/session';
import { parseMoment, zoneName } from '../../time';
import { Dialog, Field, Form, textOf } from '../../ui/form';

interface PinProps {
  readonly name: string;
  readonly backup: Backup;
}

export function PinButton({ name, backup }: PinProps): ReactNode {
  const [dialog, setDialog] = useState<'pin' | 'unpin'>();
  const close = (): void => setDialog(undefined);
  if (!useMay(backup.pin ? 'admin' : 'operator')) return null;

  return (
    <>
      <button onClick={() => setDialog(backup.pin ? 'unpin' : 'pin')}>
        {backup.pin ? 'Unpin' : 'Pin'}
      </button>
      {dialog === 'pin' && <PinDialog name={name} backup={backup} onClose={close} />}
      {dialog === 'unpin' && <UnpinDialog name={name} backup={backup} onClose={close} />}
    </>
  );
}

function PinDialog({ name, backup, onClose }: PinProps & { onClose: () => void }): ReactNode {
  const mayEnd = useMay('admin');
  const zone = useZone();
  const pin = useMutation({
    mutationFn: async (data: FormData) => {
      const typed = textOf(data, 'until');
      const until = typed === undefined ? undefined : parseMoment(typed, zone);
      if (until && 'problem' in until) {
        throw refusal('INVALID_REQUEST', 'the end of the pin is not a time', until.problem);
      }
      return outcomeOf(
        bodyOf(
          api.PUT('/v1/clusters/{name}/backups/{id}/pin', {
            params: { path: { name, id: backup.id } },
            body: { note: textOf(data, 'note'), until: until?.text },
          }),
        ),
      );
    },
    onSuccess: () => queryClient.invalidateQueries({ queryKey: ['backups'] }).then(onClose),
  });

  return (
    <Dialog title="Pin this backup" onClose={onClose}>
      <Form mutation={pin} submit="Pin it" onCancel={onClose}>
        <Field label="Note" help="It stays, with all that it needs, until an admin unpins it.">
          <input name="note" maxLength={200} />
        </Field>
        {mayEnd && (
          <Field
            label="Or until"
            help={`Such as 2030-03-04 15:30, in ${zoneName(zone)}. Leave it empty for no end.`}
          >
            <input name="until" />
          </Field>
        )}
      </Form>
    </Dialog>
  );
}

function UnpinDialog({ name, backup, onClose }: PinProps & { onClose: () => void }): ReactNode {
  const [note] = useState(backup.pin?.note);
  const unpin = useMutation({
    mutationFn: (_: FormData) =>
      outcomeOf(
        bodyOf(
          api.DELETE('/v1/clusters/{name}/backups/{id}/pin', {
            params: { path: { name, id: backup.id } },
          }),
        ),
      ),
    onSuccess: () => queryClient.invalidateQueries({ queryKey: ['backups'] }).then(onClose),
  });

  return (
    <Dialog title="Unpin this backup" onClose={onClose}>
      <Form mutation={unpin} submit="Unpin it" dangerous onCancel={onClose}>
        {note && <p>It was pinned with the note “{note}”.</p>}
        <p>Without its pin, the next retention deletes it unless a limit keeps it.</p>
      </Form>
    </Dialog>
  );
}
