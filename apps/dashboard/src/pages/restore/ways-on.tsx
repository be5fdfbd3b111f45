import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { Link, useNavigate } from 'react-router';

import {
  api,
  bodyOf,
  ofCluster,
  type Cluster,
  type Schemas,
  type Workflow,
} from '../../api/client';
import { useMay } from '../../shell/session';
import { Dialog, Form } from '../../ui/form';
import { Failure } from '../../ui/states';
import { WHOLE } from './agent-choice';
import { ConfirmName } from './plan';

export type Directory = Schemas['DirectoryDto'];

/** A data directory, and whose it is. */
export interface Spot {
  readonly cluster: Cluster;
  readonly member: Cluster['agents'][number];
  readonly directory: Directory;
}

/** The controls that open, start, restore anew or undo a directory, or give up its kept cluster. */
export function WaysOn({ spot, ways }: { spot: Spot; ways: Directory['waysOn'] }): ReactNode {
  const { cluster, member, directory } = spot;
  const { name, restoreUnderWay } = cluster;
  const { isCopy, restore } = directory;
  const may = useMay('admin');
  const navigate = useNavigate();
  const [dialog, setDialog] = useState<'open' | 'forget'>();
  const [typed, setTyped] = useState('');

  const place = { agent: member.name, pgdata: isCopy ? directory.pgdata : undefined };
  const ofRestore = restore?.workflowId ?? undefined;
  const onSuccess = ({ id }: Workflow): void => void navigate(`/workflows/${id}`);
  const open = useMutation({
    mutationFn: (_: FormData) =>
      bodyOf(
        api.POST('/v1/clusters/{name}/openings', {
          ...ofCluster(name),
          body: { ...place, ofRestore },
        }),
      ),
    onSuccess,
  });
  const start = useMutation({
    mutationFn: () =>
      bodyOf(api.POST('/v1/clusters/{name}/starts', { ...ofCluster(name), body: place })),
    onSuccess,
  });
  const forget = useMutation({
    mutationFn: (_: FormData) => {
      const body = { ...place, ofRestore, forgetOld: true, confirm: typed };
      return bodyOf(api.POST('/v1/clusters/{name}/restores', { ...ofCluster(name), body }));
    },
    onSuccess,
  });
  if (ways.length === 0 || (restoreUnderWay !== null && !isCopy)) return null;
  if (!may) return <p className="quiet">What follows needs an admin.</p>;

  const where = new URLSearchParams({
    agent: !isCopy && member.patroni ? WHOLE : member.name,
    ...(isCopy && { directory: directory.pgdata }),
  });
  const pageOf = (page: string, more: Record<string, string>): string =>
    `/clusters/${name}/${page}?${where.toString()}&${new URLSearchParams(more).toString()}`;
  const close = (): void => setDialog(undefined);

  return (
    <div className="actions">
      {ways.includes('open') && (
        <button className="primary" onClick={() => setDialog('open')}>
          Open for writes…
        </button>
      )}
      {ways.includes('start') && (
        <button className="primary" disabled={start.isPending} onClick={() => start.mutate()}>
          Start the server
        </button>
      )}
      {restore && (ways.includes('open') || ways.includes('undo')) && (
        <Link className="button" to={pageOf('restore', { as: isCopy ? 'copy' : 'place' })}>
          Go to another moment…
        </Link>
      )}
      {ways.includes('undo') && (
        <>
          <Link className="button" to={pageOf('undo', { restore: ofRestore ?? '' })}>
            Undo…
          </Link>
          {restore?.hasOpened && (
            <button onClick={() => setDialog('forget')}>Give up the old cluster…</button>
          )}
        </>
      )}
      <Failure error={start.error} />
      {dialog === 'open' && (
        <Dialog title={`Open ${isCopy ? 'the copy' : name} for writes`} onClose={close}>
          <Form mutation={open} submit="Open it" onCancel={close}>
            <p>
              Clients can then write to it.{' '}
              {!isCopy && 'An undo, or another restore, would leave what they write behind.'}{' '}
              {!isCopy &&
                (member.patroni
                  ? "Patroni's replicas are rebuilt, and its pause ends."
                  : 'Each standby must be restored anew.')}
            </p>
          </Form>
        </Dialog>
      )}
      {dialog === 'forget' && (
        <Dialog title="Give up the old cluster" onClose={close}>
          <Form
            mutation={forget}
            submit="Remove it"
            dangerous
            disabled={typed !== name}
            onCancel={close}
          >
            <ConfirmName
              name={name}
              typed={typed}
              onChange={setTyped}
              help="Its files are removed, and the restore can no longer be undone."
            />
          </Form>
        </Dialog>
      )}
    </div>
  );
}
