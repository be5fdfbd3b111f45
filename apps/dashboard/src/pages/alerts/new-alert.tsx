import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { api, bodyOf, type Schemas } from '../../api/client';
import { queryClient } from '../../api/queries';
import { parseLabels } from '../../format';
import { Dialog, Field, Form, textOf } from '../../ui/form';

type Format = Schemas['WebhookDto']['format'];

export const KINDS: Record<Format, string> = {
  mail: 'Mail',
  slack: 'Slack',
  pagerduty: 'PagerDuty',
  json: 'JSON',
};

function urlOf(format: Format, data: FormData): string {
  const address = textOf(data, 'address') ?? '';
  if (format === 'mail') return `mailto:${address}`;
  if (format !== 'pagerduty') return address;
  const endpoint = textOf(data, 'endpoint');
  return `pagerduty:${address}${endpoint ? `?url=${endpoint}` : ''}`;
}

export function NewAlert({
  canMail,
  onClose,
}: {
  canMail: boolean;
  onClose: () => void;
}): ReactNode {
  const [format, setFormat] = useState<Format>(canMail ? 'mail' : 'slack');
  const add = useMutation({
    mutationFn: (data: FormData) =>
      bodyOf(
        api.POST('/v1/webhooks', {
          body: {
            name: textOf(data, 'name') ?? '',
            url: urlOf(format, data),
            format,
            selector: parseLabels(textOf(data, 'selector') ?? ''),
            sendOpen: true,
          },
        }),
      ),
    onSuccess: (added) => {
      if (added.format !== 'json') onClose();
      return queryClient.invalidateQueries({ queryKey: ['alerts'] });
    },
    gcTime: 0,
  });
  const lacksMail = format === 'mail' && !canMail;

  if (add.data) {
    return (
      <Dialog title="New alert" onClose={onClose}>
        <Field
          label="Secret"
          help="Your receiver checks the signatures with it. Copy it now. It is not shown again."
        >
          <input
            readOnly
            autoFocus
            value={add.data.secret}
            onFocus={({ target }) => target.select()}
          />
        </Field>
        <button onClick={onClose}>Close</button>
      </Dialog>
    );
  }
  return (
    <Dialog title="New alert" onClose={onClose}>
      <Form mutation={add} submit="Add the alert" disabled={lacksMail} onCancel={onClose}>
        <Field label="Name" help="One word, such as on-call.">
          <input name="name" required autoComplete="off" />
        </Field>
        <Field label="Send by">
          <select value={format} onChange={({ target }) => setFormat(target.value as Format)}>
            {Object.entries(KINDS).map(([value, name]) => (
              <option key={value} value={value}>
                {name}
              </option>
            ))}
          </select>
        </Field>
        {lacksMail && (
          <p className="note warning">
            The server is not set up to send mail. Set PGMUSTER_SMTP_URL and PGMUSTER_SMTP_FROM, and
            start it again.
          </p>
        )}
        <AddressFields key={format} format={format} />
        <Field
          label="Only clusters with"
          help="Labels such as env=prod, team=shop. Empty for all clusters and the server's own backup. What is wrong already is sent at once."
        >
          <input name="selector" />
        </Field>
      </Form>
    </Dialog>
  );
}

function AddressFields({ format }: { format: Format }): ReactNode {
  if (format === 'mail') {
    return (
      <Field label="Mail address" help="One address. It may be that of a list.">
        <input name="address" type="email" required />
      </Field>
    );
  }
  if (format === 'pagerduty') {
    return (
      <>
        <Field
          label="Integration key"
          help="Of an Events API v2 integration. It is not shown again."
        >
          <input name="address" required autoComplete="off" />
        </Field>
        <Field
          label="Events URL"
          help="Empty for PagerDuty's own. An account in Europe needs https://events.eu.pagerduty.com/v2/enqueue."
        >
          <input name="endpoint" type="url" autoComplete="off" />
        </Field>
      </>
    );
  }
  const whose = format === 'slack' ? "That of Slack's incoming webhook" : 'It gets a signed POST';
  return (
    <Field label="URL" help={`${whose}. Only its host is shown again.`}>
      <input name="address" type="url" required autoComplete="off" />
    </Field>
  );
}
