import { createHmac, hash } from 'node:crypto';

import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';

import { succeedsWithin } from '#common/concurrency';
import { messageOf } from '#common/errors';
import { SECOND } from '#common/units';
import { REPORT_QUEUE } from '#workflows/names';
import { KEY_PREFIX } from '#workflows/queue-connection';
import { withRedisUser } from '#workflows/redis-url';

import { Chores } from '../chores.js';
import { Database } from '../database/database.js';
import { Foundation } from '../foundation.module.js';

const COMMANDS = '+@all -@admin -@dangerous -scan -randomkey -script -function +info'.split(' ');

interface Holder {
  readonly name: string;
  readonly publicKey: string;
}

/** Gives each agent that joins a Redis user that reaches only its own queues and the reports. */
@Injectable()
export class QueueUsers implements OnApplicationBootstrap {
  private readonly secret: Buffer;

  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly chores: Chores,
  ) {
    this.secret = foundation.signingKey.export({ format: 'der', type: 'pkcs8' });
  }

  onApplicationBootstrap(): void {
    if (!this.foundation.queue.redis) return;
    this.chores.every(2 * SECOND, "keep the agents' Redis users", () => this.reconcile());
  }

  /** Returns the queue's URL for that user, or undefined where the API may not make one. */
  async create(holder: Holder): Promise<string | undefined> {
    const { queue, agentQueueUrl, log } = this.foundation;
    if (!queue.redis) return undefined;
    try {
      await this.set(holder);
    } catch (error) {
      if ((error as Error).name !== 'ReplyError') throw error;
      log('warning', `cannot make a Redis user for ${holder.name}: ${messageOf(error)}`);
      return undefined;
    }
    return withRedisUser(agentQueueUrl!, userOf(holder.name), this.passwordOf(holder));
  }

  /** While Redis is away, the request waits in the client. */
  async remove(name: string): Promise<void> {
    const { redis } = this.foundation.queue;
    if (redis) await succeedsWithin(3 * SECOND, redis.call('ACL', 'DELUSER', userOf(name)));
  }

  /**
   * Redis forgets its users when it restarts, and does not hand them to its replicas. One that it has
   * may be of another enrolment under the same name, made by a server that was started by mistake.
   */
  private async reconcile(): Promise<void> {
    const holders = await this.database
      .selectFrom('enrolments')
      .select(['name', 'publicKey'])
      .where('hasQueueUser', '=', true)
      .execute();
    if (holders.length === 0) return;

    const lines = (await this.foundation.queue.redis!.call('ACL', 'LIST')) as string[];
    const rulesOf = new Map(lines.map((line) => [line.split(' ')[1], line]));
    for (const holder of holders) {
      const password = `#${hash('sha256', this.passwordOf(holder))}`;
      if (!rulesOf.get(userOf(holder.name))?.includes(password)) await this.set(holder);
    }
  }

  private async set(holder: Holder, commands = COMMANDS): Promise<void> {
    const keys = [`~${KEY_PREFIX}:${holder.name}@*`, `~${KEY_PREFIX}:${REPORT_QUEUE}:*`];
    const rules = ['reset', 'on', `>${this.passwordOf(holder)}`, ...keys, ...commands];
    try {
      await this.foundation.queue.redis!.call('ACL', 'SETUSER', userOf(holder.name), ...rules);
    } catch (error) {
      // Redis refuses to forbid a command that it does not have, as Redis 6 has no FUNCTION.
      const [, unknown] = /modifier '(-[a-z]+)': Unknown command/.exec(messageOf(error)) ?? [];
      if (unknown === undefined || !commands.includes(unknown)) throw error;
      await this.set(
        holder,
        commands.filter((rule) => rule !== unknown),
      );
    }
  }

  /** Derived, so that it is stored nowhere and every API instance knows it. */
  private passwordOf({ name, publicKey }: Holder): string {
    return createHmac('sha256', this.secret)
      .update(`queue user ${name} ${publicKey}`)
      .digest('hex');
  }
}

function userOf(agent: string): string {
  return `pgmuster-agent-${agent}`;
}
