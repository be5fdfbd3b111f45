import { refusal } from './api/refusal';

const SIZE_UNITS = ['B', 'kB', 'MB', 'GB', 'TB', 'PB'];
const SPANS = [
  ['d', 86_400],
  ['h', 3600],
  ['min', 60],
] as const;

export const MODE_LABELS = { full: 'FULL', incremental: 'INCR', archive: 'ARCH' } as const;

export function formatSize(bytes: number): string {
  const unit = Math.min(SIZE_UNITS.length - 1, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  return `${Number((bytes / 1000 ** unit).toPrecision(3))} ${SIZE_UNITS[unit]}`;
}

export function formatSpan(seconds: number): string {
  const [unit, size] = SPANS.find(([, one]) => seconds >= 2 * one) ?? ['s', 1];
  return `${seconds < 10 ? Number(Math.max(0, seconds).toFixed(1)) : Math.floor(seconds / size)} ${unit}`;
}

export function secondsBetween(from: string, to: string | null): number {
  return ((to === null ? Date.now() : Date.parse(to)) - Date.parse(from)) / 1000;
}

export function plural(count: number, noun: string): string {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
}

/** A text that begins with a name, such as public.orders, keeps that as it is. */
export function sentence(text: string): string {
  const first = /^\w+\.[\w"]/.test(text) ? text.charAt(0) : text.charAt(0).toUpperCase();
  return first + text.slice(1) + (/[.!?]$/.test(text) ? '' : '.');
}

export function formatLabels(labels: Readonly<Record<string, string>>): string[] {
  return Object.entries(labels).map(([name, text]) => `${name}=${text}`);
}

/** Reads "env=prod, tier=gold". A cluster has one value for each label, so a label that comes twice is refused. */
export function parseLabels(text: string): Record<string, string> {
  const hint = 'Write them as env=prod, tier=gold, with each label once.';
  const labels = new Map<string, string>();
  for (const part of text.split(',').filter((one) => one.trim() !== '')) {
    const [, name, value] = /^\s*([^=]*?)\s*=\s*(.*?)\s*$/.exec(part) ?? [];
    if (!name || !value) throw refusal('INVALID_REQUEST', `"${part.trim()}" is not a label`, hint);
    if (labels.has(name)) {
      throw refusal('INVALID_REQUEST', `the label "${name}" is given twice`, hint);
    }
    labels.set(name, value);
  }
  return Object.fromEntries(labels);
}
