/** A revert's request as the address of its page, so that a link or a reload keeps it. */
import type { Schemas } from '../../api/client';

export type RevertRequest = Schemas['RevertRequestDto'];
export type ChangeKind = NonNullable<RevertRequest['kind']>;
export type ConflictChoice = NonNullable<RevertRequest['onConflict']>;

export const KINDS: Readonly<Record<ChangeKind, string>> = {
  delete: 'deleted rows of it',
  update: 'updated rows of it',
  insert: 'inserted rows into it',
  truncate: 'truncated it',
};

export const CHOICES: Readonly<Record<ConflictChoice, string>> = {
  refuse: 'write nothing at all',
  skip: 'leave that row as it is, and revert the others',
  overwrite: 'give that row its old values, where that is possible',
};

const TEXTS = ['database', 'since', 'until', 'kind', 'onConflict', 'lockTimeout'] as const;
const LISTS = ['xids', 'tables', 'exceptTables'] as const;

/** The same request always gives the same query. */
export function queryOf(request: RevertRequest): URLSearchParams {
  return new URLSearchParams([
    ...TEXTS.flatMap((name) => (request[name] ? [[name, request[name]]] : [])),
    ...LISTS.flatMap((name) => (request[name] ?? []).map((value) => [name, value])),
  ]);
}

export function requestIn(query: URLSearchParams): RevertRequest {
  const texts = TEXTS.map((name) => [name, query.get(name) ?? ''] as const);
  const lists = LISTS.map((name) => [name, query.getAll(name)] as const);
  const given = [...texts, ...lists].filter(([, value]) => value.length > 0);
  return Object.fromEntries<string | string[]>(given);
}

/** `preview` is the id of a workflow whose counts the page shows at once. */
export function revertPage(cluster: string, request: RevertRequest, preview?: string): string {
  const query = queryOf(request);
  if (preview !== undefined) query.set('preview', preview);
  return `/clusters/${cluster}/revert?${query.toString()}`;
}

/** Whether two requests take back the same transactions, whatever they leave out of them. */
export function isSameAccident(a: RevertRequest, b: RevertRequest): boolean {
  const how = { exceptTables: undefined, onConflict: undefined, lockTimeout: undefined };
  return String(queryOf({ ...a, ...how })) === String(queryOf({ ...b, ...how }));
}

/** Whether the preview of one request holds for the other. Only `overwrite` changes what is counted. */
export function hasSameCounts(a: RevertRequest, b: RevertRequest): boolean {
  const effect = ({ exceptTables = [], onConflict }: RevertRequest): string =>
    JSON.stringify([exceptTables.toSorted(), onConflict === 'overwrite']);
  return isSameAccident(a, b) && effect(a) === effect(b);
}
