import { createHmac } from 'node:crypto';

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
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly chores: Chores,
  ) {}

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

  /** Redis forgets its users when it restarts, and does not hand them to its replicas. */
  private async reconcile(): Promise<void> {
    const holders = await this.database
      .selectFrom('enrolments')
      .select(['name', 'publicKey'])
      .where('hasQueueUser', '=', true)
      .execute();
    if (holders.length === 0) return;

    const users = new Set((await this.foundation.queue.redis!.call('ACL', 'USERS')) as string[]);
    for (const holder of holders) if (!users.has(userOf(holder.name))) await this.set(holder);
  }

  private async set(holder: Holder): Promise<void> {
    const keys = [`~${KEY_PREFIX}:${holder.name}@*`, `~${KEY_PREFIX}:${REPORT_QUEUE}:*`];
    const rules = ['reset', 'on', `>${this.passwordOf(holder)}`, ...keys, ...COMMANDS];
    await this.foundation.queue.redis!.call('ACL', 'SETUSER', userOf(holder.name), ...rules);
  }

  /** Derived, so that it is stored nowhere and every API instance knows it. */
  private passwordOf({ name, publicKey }: Holder): string {
    const secret = this.foundation.signingKey.export({ format: 'der', type: 'pkcs8' });
    return createHmac('sha256', secret).update(`queue user ${name} ${publicKey}`).digest('hex');
  }
}

function userOf(agent: string): string {
  return `pgmuster-agent-${agent}`;
}
