import type { ReactNode } from 'react';

import type { Schemas } from '../../api/client';
import { Section } from '../../ui/states';
import { Table } from '../../ui/table';

export function Rescued({
  of: { database, tables, leftOut },
}: {
  of: Schemas['RescueDto'];
}): ReactNode {
  return (
    <Section title={`Rescued in ${database}`}>
      <Table
        label="Rescued tables"
        rows={tables}
        keyOf={({ table }) => table}
        columns={{
          Table: ({ table }) => <span className="wide">{table}</span>,
          'Is now': ({ as }) => <span className="wide">{as ?? '–'}</span>,
          Rows: ({ rows }) => rows?.toLocaleString('en') ?? '–',
        }}
      />
      {leftOut.length > 0 && <p className="quiet">Left out: {leftOut.join('; ')}.</p>}
    </Section>
  );
}
