import type { ReactNode } from 'react';

import type { Schemas, Workflow } from '../../api/client';
import { sentence } from '../../format';
import { Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { Facts, linesOf } from '../../ui/values';
import { Words } from '../../ui/words';

type Rescue = Schemas['RescueDto'];

export function Rescued({ of, workflow }: { of: Rescue; workflow: Workflow }): ReactNode {
  const { database, tables, leftOut, sharedSequences = [], largeObjects } = of;
  const { dryRun } = workflow.request as Schemas['RescueRequestDto'];
  return (
    <>
      <Section title={`${dryRun ? 'To be rescued' : 'Rescued'} in ${database}`}>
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
        <Facts
          of={{
            'Left out': linesOf(leftOut),
            'Shared sequences': linesOf(sharedSequences),
            'Large objects': largeObjects ? largeObjects.toLocaleString('en') : undefined,
          }}
        />
      </Section>
      {!dryRun && <NextSteps of={of} agent={workflow.agent} />}
    </>
  );
}

/** An agent up to 0.2.0 writes no script, and does not say what to do. */
function NextSteps({ of, agent }: { of: Rescue; agent: string | null }): ReactNode {
  const { schema, script, next } = of;
  return (
    <Section title="What next">
      {next === undefined ? (
        <p>
          Look at the tables in the schema {schema}. To put one in place, move it with{' '}
          <code>ALTER TABLE … SET SCHEMA</code>. First add its row-level security, policies, foreign
          keys, triggers, owner and grants again.
        </p>
      ) : (
        <p>
          <Words of={sentence(next)} />
        </p>
      )}
      {script && (
        <Facts
          of={{
            Command: <code>{script.command}</code>,
            'Run it on': `the host of the agent ${agent}`,
            'It adds': linesOf(script.adds),
          }}
        />
      )}
    </Section>
  );
}
