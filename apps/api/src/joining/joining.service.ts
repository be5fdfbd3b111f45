import { Injectable } from '@nestjs/common';
import type { Kysely, Selectable } from 'kysely';

import { PgmusterError } from '#common/errors';
import type { Selector } from '#common/selector';
import { DAY, parseDuration } from '#common/units';
import { formatPublicKey, isSignedBy, joinText } from '#workflows/signing';

import { onlineSince } from '../agents/agents.service.js';
import { foreignClusters } from '../agents/claims.js';
import { QueueUsers } from '../agents/queue-users.js';
import { BadTokens } from '../auth/bad-tokens.js';
import { hashOf, newSecret } from '../auth/tokens.service.js';
import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { invalidRequest } from '../http/problem.js';
import { formatsReadBeside } from '../upgrades/members-read.js';
import { assertQueueIsUp } from '../workflows/queue-check.js';
import type {
  InviteDto,
  InviteRequestDto,
  JoinRequestDto,
  JoinedDto,
  NewInviteDto,
} from './joining.dto.js';

export type Invite = Selectable<Tables['invites']>;

/** Invitations, and the enrolment of the hosts that come with one. */
@Injectable()
export class JoiningService {
  private readonly badTokens = new BadTokens();

  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly queueUsers: QueueUsers,
  ) {}

  async invite(request: InviteRequestDto, createdBy: string): Promise<NewInviteDto> {
    const { cluster, agent, labels = {}, expiresIn = '1h' } = request;
    const lifetime = parseDuration(expiresIn);
    if (lifetime <= 0 || lifetime > DAY) {
      throw invalidRequest('an invitation is valid for up to 24h');
    }
    this.sharedQueueUrl();

    const unused = this.database.deleteFrom('invites').where('usedBy', 'is', null);
    await unused.where('expiresAt', '<', new Date()).execute();
    const token = `pgmi_${newSecret()}`;
    const row = await this.database
      .insertInto('invites')
      .values({
        hash: hashOf(token),
        createdBy,
        cluster,
        agent,
        labels: JSON.stringify(labels),
        expiresAt: new Date(Date.now() + lifetime),
      })
      .returningAll()
      .executeTakeFirstOrThrow();
    return { id: row.id, ...toDto(row), token };
  }

  /** One that has been used stays good for the host that used it, which may run "join" again. */
  async find(token: string, address: string): Promise<Invite> {
    const digest = hashOf(token);
    this.badTokens.assertMayTry(address, digest);
    const invite = await this.database
      .selectFrom('invites')
      .selectAll()
      .where('hash', '=', digest)
      .executeTakeFirst();
    const isGood =
      invite !== undefined && (invite.usedBy !== null || invite.expiresAt > new Date());
    this.badTokens.note(address, digest, isGood);
    if (isGood) return invite;
    throw badInvite(
      invite ? 'the invitation has expired' : 'the invitation is not valid, or has expired',
    );
  }

  async join(token: string, request: JoinRequestDto): Promise<JoinedDto> {
    const { name, publicKey, signature, clusters, dryRun } = request;
    if (!isSignedBy(joinText(name, token), signature, publicKey)) {
      throw invalidRequest('signature is not by publicKey');
    }
    const serverKey = formatPublicKey(this.foundation.signingKey);
    const shared = this.sharedQueueUrl();
    await assertQueueIsUp(this.foundation.queue);

    return this.database.inTurn('joining', async (transaction) => {
      const invite = await transaction
        .selectFrom('invites')
        .selectAll()
        .where('hash', '=', hashOf(token))
        .executeTakeFirst();
      if (!invite) throw badInvite('the invitation has expired');
      const earlier = await transaction
        .selectFrom('enrolments')
        .selectAll()
        .where('name', '=', name)
        .executeTakeFirst();
      const isSame = earlier?.publicKey === publicKey;
      if (invite.usedBy !== null && !(isSame && invite.usedBy === name)) {
        throw badInvite('the invitation has been used');
      }
      if (!isSame) await assertNameIsFree(transaction, invite, name, earlier !== undefined);
      else if ((invite.agent ?? name) !== name) throw otherName(invite);
      await assertMayServe(transaction, invite, request);
      // Running "join" again with an older invitation changes nothing.
      const labels = { ...earlier?.labels, ...(invite.usedBy === null && invite.labels) };
      const formats = await formatsReadBeside(transaction, name, clusters);
      if (dryRun) return { serverKey, queue: null, confined: false, labels, formats };

      const own = await this.queueUsers.create(request);
      const fields = {
        publicKey,
        labels: JSON.stringify(labels),
        clusters: [
          ...new Set([
            ...(earlier?.clusters ?? []),
            ...clusters,
            ...(invite.cluster ? [invite.cluster] : []),
          ]),
        ],
        hasQueueUser: own !== undefined,
      };
      await transaction
        .insertInto('enrolments')
        .values({ name, ...fields })
        .onConflict((conflict) => conflict.column('name').doUpdateSet(fields))
        .execute();
      await transaction
        .updateTable('invites')
        .set({ usedBy: name, usedAt: invite.usedAt ?? new Date() })
        .where('hash', '=', invite.hash)
        .execute();
      return { serverKey, queue: own ?? shared, confined: own !== undefined, labels, formats };
    });
  }

  /** The labels that a member's file needs to agree with the others. Changes made through the API reach it anyway. */
  async givenLabelsOf({ name, agent }: { name: string; agent: string }): Promise<Selector> {
    const row = await this.database
      .selectFrom('clusters')
      .select('givenLabels')
      .where('name', '=', name)
      .where('agent', '=', agent)
      .executeTakeFirst();
    return row?.givenLabels ?? {};
  }

  private sharedQueueUrl(): string {
    const { agentQueueUrl } = this.foundation;
    if (agentQueueUrl !== undefined) return agentQueueUrl;
    throw new PgmusterError(
      'CONFLICT',
      "the queue's URL also opens the API's database, so no host is given it",
      {
        hint: 'Set PGMUSTER_AGENT_QUEUE_URL on the API, with a role that can use only the schema "bullmq".',
      },
    );
  }
}

export function toDto({ cluster, agent, labels, expiresAt }: Invite): InviteDto {
  return { cluster, agent, labels, expiresAt: expiresAt.toISOString() };
}

function badInvite(message: string): PgmusterError {
  return new PgmusterError('UNAUTHORIZED', message, {
    hint: 'Each host needs an invitation of its own, from "pgmuster fleet invite".',
  });
}

function otherName({ agent }: Invite): PgmusterError {
  return new PgmusterError('CONFLICT', `the invitation is for the agent ${agent}`, {
    hint: 'Join under that name, or ask for another invitation.',
  });
}

/** Only an invitation that names an agent hands that name on, and never from one that is at work with its own key. */
async function assertNameIsFree(
  transaction: Kysely<Tables>,
  invite: Invite,
  name: string,
  isEnrolled: boolean,
): Promise<void> {
  if (invite.agent !== null && invite.agent !== name) throw otherName(invite);
  const agent = await transaction
    .selectFrom('agents')
    .select('lastSeenAt')
    .where('name', '=', name)
    .executeTakeFirst();
  const isAtWork = isEnrolled && agent !== undefined && agent.lastSeenAt > onlineSince();
  if (invite.agent === name ? !isAtWork : !agent && !isEnrolled) return;

  throw new PgmusterError('CONFLICT', `the fleet has another agent called ${name}`, {
    facts: { name },
    hint: isAtWork
      ? 'Choose another name with --agent, or stop that agent first.'
      : `Choose another name with --agent. If this host is that agent, ask for "pgmuster fleet invite --agent ${name}".`,
  });
}

async function assertMayServe(
  transaction: Kysely<Tables>,
  invite: Invite,
  { name, clusters }: JoinRequestDto,
): Promise<void> {
  const wanted = clusters.filter((cluster) => cluster !== invite.cluster);
  const [taken] = await foreignClusters(transaction, { agent: name, isEnrolled: true }, wanted);
  if (taken === undefined) return;

  throw new PgmusterError('CONFLICT', `other agents serve a cluster called "${taken}"`, {
    facts: { cluster: taken },
    hint: `If this host is a further member of it, ask for "pgmuster fleet invite ${taken}". Else give it another name with --cluster-name.`,
  });
}
