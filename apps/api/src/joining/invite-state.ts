import type { InviteState } from './joining.dto.js';

export interface InviteFacts {
  readonly expiresAt: Date;
  readonly usedAt: Date | null;
  /** When the agent that has used it last sent a heartbeat with its own signature. */
  readonly heardAt: Date | null;
}

/** An agent that replaces a lost one has that one's name, so only a heartbeat after the join counts. */
export function stateOfInvite({ expiresAt, usedAt, heardAt }: InviteFacts, now: Date): InviteState {
  if (usedAt === null) return expiresAt > now ? 'waiting' : 'expired';
  return heardAt !== null && heardAt > usedAt ? 'arrived' : 'joined';
}
