import type { Claim } from '#postgres/client/replication-messages';
import type { Standing } from '#postgres/client/standby-names';

/**
 * What a stream tells the server of WAL that it has stored. The server takes every receiver that
 * reports a flush for a standby, if `*` matches it, and `remote_apply` goes by what is reported as
 * applied. So a stream that was not asked to be synchronous claims only what keeps commits that
 * name it from hanging.
 */
export function claimOf(standing: Standing, synchronous: boolean): Claim {
  if (synchronous || standing === 'needed' || standing === 'preferred') return 'applied';
  return standing === 'wildcard' ? 'written' : 'flushed';
}

/** What a person should know of this mode under this setting. */
export function remarkOn(
  standing: Standing,
  synchronous: boolean,
  name: string,
): ['notice' | 'warning', string] | undefined {
  switch (standing) {
    case 'unnamed':
      return synchronous
        ? [
            'notice',
            `no commit waits for this stream until synchronous_standby_names has "${name}"`,
          ]
        : undefined;
    case 'wildcard':
      return synchronous
        ? [
            'warning',
            '"*" in synchronous_standby_names matches this synchronous stream, so a commit may end before any standby has it: name the standbys there',
          ]
        : [
            'notice',
            'this stream does not count as a standby for "*" in synchronous_standby_names, so commits wait for real ones',
          ];
    case 'optional':
      return synchronous
        ? undefined
        : [
            'notice',
            'synchronous_standby_names names this stream; it does not count for remote_apply unless it is synchronous',
          ];
    case 'preferred':
    case 'needed':
      return synchronous
        ? undefined
        : ['warning', 'commits wait for this stream, each up to a second: make it synchronous'];
  }
}
