import type { ReactNode } from 'react';

import { useMay } from '../shell/session';
import { Empty, Heading } from '../ui/states';
import { SignOn } from './access/sign-on';
import { Tokens } from './access/tokens';
import { AuditLog } from './audit';

export function AccessPage(): ReactNode {
  return (
    <>
      <Heading title="Access" />
      {useMay('fleet admin') ? (
        <>
          <Tokens />
          <SignOn />
          <AuditLog />
        </>
      ) : (
        <Empty>
          Tokens, groups and the audit log are for admins of the whole fleet. Ask one for what you
          need.
        </Empty>
      )}
    </>
  );
}
