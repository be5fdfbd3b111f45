import { ACTIONS, WITH_DRY_RUN, type AuditKind, type Names } from './actions.js';
import { fieldsOf, text } from './phrases.js';

export const AUDIT_OUTCOMES = ['done', 'accepted', 'refused', 'failed', 'unknown'] as const;
export type AuditOutcome = (typeof AUDIT_OUTCOMES)[number];

export interface Entry {
  readonly actor: string;
  readonly method: string;
  readonly path: string;
  readonly body: object;
  readonly status: number | null;
}

/** Each pattern reads the same in JavaScript and PostgreSQL. Express ignores case and a last slash. */
const ROUTES = Object.entries(ACTIONS).map(([route, [kind, words]]) => ({
  kind,
  words,
  readsBody: words.length > 1,
  hasDryRun: WITH_DRY_RUN.has(route),
  parameters: [...route.matchAll(/\{(\w+)\}/g)].map(([, name]) => name!),
  pattern: new RegExp(`^${route.replace(/\{\w+\}/g, '([^/]+)')}/?$`, 'i'),
}));

const IRREGULAR: Readonly<Record<string, string>> = {
  make: 'made',
  forget: 'forgot',
  bring: 'brought',
  apply: 'applied',
  send: 'sent',
};

const REFUSALS: Readonly<Record<number, string>> = {
  400: 'the request was not valid',
  403: 'that was not allowed',
  404: 'something that it names was not there',
  409: 'it conflicted with how things stood',
  424: 'its receiver did not take it',
};

/** For "METHOD PATH", whatever its case. */
export function patternOf(kind: AuditKind): string {
  const routes = ROUTES.filter((route) => route.kind === kind);
  return routes.map(({ pattern }) => pattern.source).join('|');
}

/** The id of the workflow that an entry cancels or retries. */
export function workflowOf({ path }: Pick<Entry, 'path'>): string | undefined {
  return /^\/v1\/workflows\/([^/]+)/i.exec(path)?.[1];
}

/** An entry in words, for the page and the terminal alike. `workflow` names the one in its path. */
export function describeEntry(
  entry: Entry,
  workflow?: string,
): { kind: AuditKind | null; outcome: AuditOutcome; sentence: string } {
  const { actor, method, path, status } = entry;
  const request = `${method} ${path}`;
  const route = ROUTES.find(({ pattern }) => pattern.test(request));
  const values = route?.pattern.exec(request)?.slice(1) ?? [];
  const names: Names = {
    name: '',
    id: '',
    ...Object.fromEntries(values.map((value, i) => [route!.parameters[i]!, text(decoded(value))])),
  };
  const id = route?.kind === 'workflow' ? (workflow ?? `the workflow ${names.id}`) : names.id;

  const body = fieldsOf(entry.body);
  // Of a long body that was refused, only the beginning is kept, and defaults must not stand in for the rest.
  const action =
    route && !(route.readsBody && 'cut' in body)
      ? route.words({ ...names, id }, body)
      : `send ${route ? 'a long request to' : 'the request'} ${text(request)}`;
  const outcome = outcomeOf(status);
  const wish = route?.hasDryRun && body['dryRun'] === true ? `${action} (dry run)` : action;
  const sentence = `${subjectOf(actor)} ${predicateOf(wish, outcome, status)}.`;
  return { kind: route?.kind ?? null, outcome, sentence };
}

function outcomeOf(status: number | null): AuditOutcome {
  if (status === null) return 'unknown';
  if (status >= 400) return status >= 500 ? 'failed' : 'refused';
  return status === 202 ? 'accepted' : 'done';
}

function predicateOf(action: string, outcome: AuditOutcome, status: number | null): string {
  switch (outcome) {
    case 'done':
      return action.replace(/^\w+/, pastOf);
    // Only its workflow says what has come of it.
    case 'accepted':
      return `asked to ${action}`;
    case 'refused':
      return `tried to ${action}, but ${REFUSALS[status!] ?? 'was refused'}`;
    case 'failed':
      return `tried to ${action}, but the API could not answer`;
    case 'unknown':
      return `asked to ${action}; no reply is on record`;
  }
}

function pastOf(verb: string): string {
  return IRREGULAR[verb] ?? `${verb.replace(/e$/, '')}ed`;
}

function subjectOf(actor: string): string {
  return actor.startsWith('invited by ') ? `A host ${text(actor)}` : text(actor);
}

function decoded(segment: string): string {
  try {
    return decodeURIComponent(segment);
  } catch {
    return segment;
  }
}
