import { PgmusterError } from './errors.js';

/** The labels that a cluster must have. An empty one selects every cluster. */
export type Selector = Readonly<Record<string, string>>;

export function selects(selector: Selector, labels: Selector): boolean {
  return Object.entries(selector).every(
    ([name, text]) => Object.hasOwn(labels, name) && labels[name] === text,
  );
}

export function isSelector(value: unknown): value is Selector {
  const isText = (text: unknown): boolean =>
    typeof text === 'string' && /^[^\p{Cc}\p{Cs}]{1,200}$/u.test(text);
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return false;

  const entries = Object.entries(value);
  return entries.length <= 20 && entries.flat().every(isText);
}

/** Reads "env=prod,tier=gold". */
export function parseSelector(text: string): Selector {
  const pairs = text
    .split(',')
    .map((pair) => /^\s*([^=]*?)\s*=\s*(.*?)\s*$/s.exec(pair)?.slice(1) ?? []);
  const selector: unknown = Object.fromEntries(pairs);
  if (isSelector(selector) && Object.keys(selector).length === pairs.length) return selector;

  throw new PgmusterError('INVALID_ARGUMENT', `"${text.slice(0, 200)}" is not a label selector`, {
    hint: 'Write it as env=prod,tier=gold, with each label once.',
  });
}

export function formatSelector(selector: Selector): string {
  return Object.entries(selector)
    .map(([name, text]) => `${name}=${text}`)
    .join(',');
}
