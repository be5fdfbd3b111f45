import { EventEmitter } from 'node:events';
import { isDeepStrictEqual } from 'node:util';

import { Injectable } from '@nestjs/common';
import { sql, type Kysely } from 'kysely';

import { selects, type Selector } from '#common/selector';
import type { Task } from '#workflows/workflows';

import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { invalidRequest, notFound } from '../http/problem.js';
import { schedulesOf } from './schedule-times.js';
import type { AppliedDto, FleetSettingsDto, LimitsDto, PolicyDto } from './policy.dto.js';

/** One policy governs a cluster: that which names it, or else that whose selector has the most labels. */
export function policyFor(
  byName: readonly PolicyDto[],
  { name, labels }: { name: string; labels: Selector },
): PolicyDto | undefined {
  const size = ({ selector }: PolicyDto): number => Object.keys(selector!).length;
  return (
    byName.find(({ cluster }) => cluster === name) ??
    byName
      .filter(({ selector }) => selector && selects(selector, labels))
      .sort((a, b) => size(b) - size(a))[0]
  );
}

@Injectable()
export class PoliciesService extends EventEmitter<{ change: [] }> {
  constructor(private readonly database: Database) {
    super();
  }

  /** By name. */
  async all(database: Kysely<Tables> = this.database): Promise<PolicyDto[]> {
    const rows = await database.selectFrom('policies').selectAll().orderBy('name').execute();
    return rows.map(({ name, spec }) => ({ name, ...spec }));
  }

  /** When each policy that schedules a task got that schedule, in milliseconds since 1970. */
  async scheduledSince(task: Task): Promise<Map<string, number>> {
    const rows = await this.database
      .selectFrom('schedules')
      .select(['policy', 'createdAt'])
      .where('task', '=', task)
      .execute();
    return new Map(rows.map(({ policy, createdAt }) => [policy, createdAt.getTime()]));
  }

  async get(name: string): Promise<PolicyDto> {
    const row = await this.database
      .selectFrom('policies')
      .selectAll()
      .where('name', '=', name)
      .executeTakeFirst();
    if (!row) throw notFound('policy', name, '/v1/policies');
    return { name, ...row.spec };
  }

  async remove(name: string): Promise<void> {
    await this.get(name);
    await this.database.deleteFrom('policies').where('name', '=', name).execute();
    this.emit('change');
  }

  async limits(database: Kysely<Tables> = this.database): Promise<LimitsDto> {
    const { fleet, perHost } = await database
      .selectFrom('limits')
      .selectAll()
      .executeTakeFirstOrThrow();
    return { fleet: fleet ?? undefined, perHost: perHost ?? undefined };
  }

  /** All of it, or none. */
  async apply({ policies = [], limits, prune, dryRun }: FleetSettingsDto): Promise<AppliedDto> {
    const applied = await this.database.inTurn('policies', async (transaction) => {
      const before = new Map((await this.all(transaction)).map((policy) => [policy.name, policy]));
      const others = [...before.values()].filter(
        ({ name }) => !policies.some((policy) => policy.name === name),
      );
      assertConsistent([...policies, ...(prune ? [] : others)]);

      const fateOf = (policy: PolicyDto): 'created' | 'changed' | 'unchanged' =>
        !before.has(policy.name)
          ? 'created'
          : isDeepStrictEqual(before.get(policy.name), JSON.parse(JSON.stringify(policy)))
            ? 'unchanged'
            : 'changed';
      const { created = [], changed = [], unchanged = [] } = Object.groupBy(policies, fateOf);
      const removed = prune ? namesOf(others) : [];

      if (!dryRun) {
        for (const policy of [...created, ...changed]) await store(transaction, policy);
        if (removed.length > 0) {
          await transaction.deleteFrom('policies').where('name', 'in', removed).execute();
        }
        if (limits) {
          await transaction
            .updateTable('limits')
            .set({ fleet: limits.fleet ?? null, perHost: limits.perHost ?? null })
            .execute();
        }
      }
      return {
        created: namesOf(created),
        changed: namesOf(changed),
        unchanged: namesOf(unchanged),
        removed,
        limits: limits ?? (await this.limits(transaction)),
      };
    });
    this.emit('change');
    return applied;
  }
}

function namesOf(policies: readonly PolicyDto[]): string[] {
  return policies.map(({ name }) => name);
}

function assertConsistent(policies: readonly PolicyDto[]): void {
  const names = new Set<string>();
  const subjects = new Map<string, string>();
  for (const { name, cluster, selector } of policies) {
    if (names.has(name)) throw invalidRequest(`the policy "${name}" is given twice`);
    if ((cluster === undefined) === (selector === undefined)) {
      throw invalidRequest(
        `the policy "${name}" needs either "cluster" or "selector"; the selector {} is every cluster`,
      );
    }

    const subject =
      cluster ?? JSON.stringify(Object.entries(selector!).sort(([a], [b]) => (a < b ? -1 : 1)));
    const rival = subjects.get(subject);
    if (rival) {
      throw invalidRequest(
        `the policies "${rival}" and "${name}" are for the same clusters, and only one can govern them`,
      );
    }
    names.add(name);
    subjects.set(subject, name);
  }
}

/** A schedule counts its missed runs from when it was last changed. */
async function store(transaction: Kysely<Tables>, policy: PolicyDto): Promise<void> {
  const { name, ...rest } = policy;
  const spec = JSON.stringify(rest);
  await transaction
    .insertInto('policies')
    .values({ name, spec })
    .onConflict((conflict) => conflict.column('name').doUpdateSet({ spec }))
    .execute();

  const schedules = schedulesOf(policy);
  const kept = schedules.map(({ task, cron, timezone }) => `${task} ${timezone} ${cron}`);
  await transaction
    .deleteFrom('schedules')
    .where('policy', '=', name)
    .where(sql<boolean>`concat_ws(' ', task, timezone, cron) <> ALL (${kept})`)
    .execute();
  if (schedules.length === 0) return;

  await transaction
    .insertInto('schedules')
    .values(schedules.map((schedule) => ({ ...schedule, policy: name, firedAt: new Date() })))
    .onConflict((conflict) => conflict.doNothing())
    .execute();
}
