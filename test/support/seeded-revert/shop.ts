import type pg from 'pg';

import type { Site } from '../site.js';
import type { Table } from './schema.js';
import { stateOf } from './state.js';
import type { Write } from './writers.js';

/** A database that has accidents, and its judge: a second one that gets the same writes without them. */
export class JudgedShop implements AsyncDisposable {
  /** Every statement so far, with which a failure can be played again by hand. */
  readonly story: string[] = [];
  /** The rows whose write succeeded only because of an accident, so that the judge refused it or had no such row. */
  readonly refused = new Set<number>();

  private constructor(
    readonly database: string,
    readonly tables: Table[],
    private readonly own: pg.Client,
    private readonly judge: pg.Client,
  ) {}

  static async open(
    site: Site,
    database: string,
    schema: { tables: Table[]; statements: string[] },
  ) {
    const clients: pg.Client[] = [];
    for (const name of [database, `${database}_judge`]) {
      await site.sql(`CREATE DATABASE ${name}`);
      const client = await site.cluster.connect(name);
      await client.query(`SET application_name = 'writer'`);
      for (const statement of schema.statements) await client.query(statement);
      clients.push(client);
    }
    const shop = new JudgedShop(database, schema.tables, clients[0], clients[1]);
    shop.story.push(...schema.statements);
    return shop;
  }

  state() {
    return stateOf(this.own, this.tables);
  }

  judged() {
    return stateOf(this.judge, this.tables);
  }

  /** Commits statements in the shop alone. Returns the transaction's id, or undefined if they break a constraint. */
  async suffer(statements: string[]) {
    const sql = statements.join('; SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED;\n');
    try {
      await this.own.query(`BEGIN; SET LOCAL application_name = 'accident'; ${sql}`);
      const [{ xid }] = (await this.own.query('SELECT txid_current()::int AS xid')).rows;
      await this.own.query('COMMIT');
      this.story.push(`-- accident ${xid}\n${sql}`);
      return xid as number;
    } catch (error) {
      await this.own.query('ROLLBACK');
      return unlessViolation(error);
    }
  }

  /** Writes to the shop, and to the judge too if the shop had the row and took the write. Says whether it did. */
  async write({ tag, sql }: Write) {
    if (!(await this.own.query(sql).catch(unlessViolation))?.rowCount) return false;
    this.story.push(sql);
    if (!(await this.judge.query(sql).catch(unlessViolation))?.rowCount) this.refused.add(tag);
    return true;
  }

  /** Whether a trigger has run for anyone but the test. */
  async hasFired() {
    return (await this.own.query('SELECT is_called FROM fired')).rows[0].is_called as boolean;
  }

  /** Changes with every write, also with one that leaves the values as they were. */
  async versions() {
    const each = [...this.tables.map(({ name }) => name), 'audit'].map(
      (name) => `SELECT tableoid || ' ' || ctid::text || xmin::text AS version FROM ${name}`,
    );
    return (await this.own.query(`${each.join(' UNION ALL ')} ORDER BY 1`)).rows;
  }

  async [Symbol.asyncDispose]() {
    await this.own.end();
    await this.judge.end();
  }
}

/** For `catch`. The class 23 is that of broken constraints. */
function unlessViolation(error) {
  if (!String(error.code).startsWith('23')) throw error;
  return undefined;
}
