import { distance } from 'fastest-levenshtein';

/** No name of ours is longer, and comparing a long text takes time. */
const MAX_LENGTH = 100;

/** The candidate that `typed` is most likely a slip for, if any is close. Letter case, "-" and "_" do not count. */
export function nearest(typed: string, candidates: Iterable<string>): string | undefined {
  const fold = (text: string): string => text.toLowerCase().replace(/[-_]/g, '');
  const wanted = fold(typed);
  if (wanted === '' || wanted.length > MAX_LENGTH) return undefined;

  const allowed = Math.max(wanted.length < 4 ? 1 : 2, Math.floor(wanted.length / 4));
  const scored = [...candidates].map((name) => {
    const steps = distance(wanted, fold(name));
    const isPart = wanted.length >= 4 && fold(name).includes(wanted);
    return { name, steps, score: isPart ? Math.min(steps, allowed) : steps };
  });
  const [best] = scored.sort((a, b) => a.score - b.score || a.steps - b.steps);
  return best && best.score <= allowed ? best.name : undefined;
}

/** A hint's first sentence, with a space after it. Empty when no candidate is close. */
export function didYouMean(typed: string, candidates: Iterable<string>): string {
  const name = nearest(typed, candidates);
  return name === undefined ? '' : `Did you mean "${name}"? `;
}
