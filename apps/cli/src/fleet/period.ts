import { formatIsoTime, parseTimeOrAge } from '#common/time';
import type { Options } from '#settings/table';

/** For a query. A time without an offset is this host's, and `--until 2026-03` takes in all of March. */
export function periodOf({ since, until }: Options): { since?: string; until?: string } {
  return {
    ...(since !== undefined && { since: formatIsoTime(parseTimeOrAge(since).start) }),
    ...(until !== undefined && { until: formatIsoTime(parseTimeOrAge(until).end - 1) }),
  };
}

/** Leaves out what is not set. */
export function withQuery(path: string, query: Record<string, string | undefined>): string {
  const given = Object.entries(query).filter(
    (entry): entry is [string, string] => entry[1] !== undefined,
  );
  return `${path}?${new URLSearchParams(given).toString()}`;
}
