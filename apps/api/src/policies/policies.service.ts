import { EventEmitter } from 'node:events';

import { Injectable } from '@nestjs/common';
import { sql, type Kysely } from 'kysely';

import { PgmusterError } from '#common/errors';
import type { Task } from '#workflows/workflows';

import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { invalidRequest, notFound } from '../http/problem.js';
import { assertRevision, revisionOf } from './revision.js';
import { schedulesOf } from './schedule-times.js';
import type { AppliedDto, FleetSettingsDto, LimitsDto, PolicyDto } from './policy.dto.js';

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

  async get(name: string, database: Kysely<Tables> = this.database): Promise<PolicyDto> {
    const row = await database
      .selectFrom('policies')
      .selectAll()
      .where('name', '=', name)
      .executeTakeFirst();
    if (!row) throw notFound('policy', name, '/v1/policies');
    return { name, ...row.spec };
  }

  async remove(name: string, revision?: string): Promise<void> {
    await this.database.inTurn('policies', async (transaction) => {
      assertRevision(name, await this.get(name, transaction), revision);
      await transaction.deleteFrom('policies').where('name', '=', name).execute();
    });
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
  async apply(settings: FleetSettingsDto): Promise<AppliedDto> {
    const { policies: changes = [], limits, limitsBefore, prune, dryRun } = settings;
    const policies = changes.map(({ revision: _, ...policy }): PolicyDto => policy);
    const read = new Map(changes.map(({ name, revision }) => [name, revision]));

    const applied = await this.database.inTurn('policies', async (transaction) => {
      const before = new Map((await this.all(transaction)).map((policy) => [policy.name, policy]));
      const others = [...before.values()].filter(
        ({ name }) => !policies.some((policy) => policy.name === name),
      );

      const fateOf = (policy: PolicyDto): 'created' | 'changed' | 'unchanged' =>
        !before.has(policy.name)
          ? 'created'
          : revisionOf(before.get(policy.name)) === revisionOf(policy)
            ? 'unchanged'
            : 'changed';
      const { created = [], changed = [], unchanged = [] } = Object.groupBy(policies, fateOf);
      const removed = prune ? namesOf(others) : [];

      // A request that is repeated finds its own change, which is no conflict.
      for (const { name } of [...created, ...changed]) {
        assertRevision(name, before.get(name), read.get(name));
      }
      if (limits && limitsBefore) {
        assertLimitsAmong(await this.limits(transaction), [limitsBefore, limits]);
      }
      assertConsistent([...policies, ...(prune ? [] : others)]);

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

function assertLimitsAmong(stored: LimitsDto, expected: readonly LimitsDto[]): void {
  if (expected.some(({ fleet, perHost }) => fleet === stored.fleet && perHost === stored.perHost)) {
    return;
  }
  throw new PgmusterError('CONFLICT', 'somebody has changed the limits since you read them', {
    facts: { ...stored },
    hint: 'Nothing was saved. Read them again, and make your change to what they say now.',
  });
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
