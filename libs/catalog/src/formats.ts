import * as v from 'valibot';

/** What a repository asks of whoever opens it. */
export interface Needs {
  readonly format: number;
  readonly features: readonly string[];
}

export const NeedsSchema = v.object({
  format: v.pipe(v.number(), v.integer(), v.minValue(1)),
  features: v.pipe(v.array(v.string()), v.readonly()),
});

/** What one version of pgmuster can open. */
export const ReadsSchema = v.object({
  formats: v.array(v.number()),
  features: v.array(v.string()),
});
export type Reads = v.InferOutput<typeof ReadsSchema>;

export const FORMATS = [1, 2] as const;
export type Format = (typeof FORMATS)[number];

/** What a repository of format 2 can require of its readers. */
export const FEATURES = ['generations'] as const;
export type Feature = (typeof FEATURES)[number];

export const OWN_READS: Reads = { formats: [...FORMATS], features: [...FEATURES] };

/** Versions up to 0.2.0 do not say what they read. */
const SILENT_READS: Reads = { formats: [1], features: [] };

export const DEFAULT_FORMAT: Format = 2;

/**
 * Where "upgrade" takes a repository. A feature that every repository gains from is added here. One
 * that only some need, as `generations`, is asked for by the command that first uses it.
 */
export const UPGRADE_TARGET: Needs = { format: 2, features: [] };

/** What a reader lacks, in words such as 'format 2'. Undefined when it can open the repository. */
export function lackOf(reads: Reads | null | undefined, needs: Needs): string | undefined {
  const { formats, features } = reads ?? SILENT_READS;
  if (!formats.includes(needs.format)) return `format ${needs.format}`;
  const lacking = needs.features.filter((name) => !features.includes(name));
  if (lacking.length === 0) return undefined;
  return `the feature${lacking.length > 1 ? 's' : ''} ${quoted(lacking)}`;
}

/** The formats that this version and all of `readers` can open, oldest first. */
export function formatsReadBy(readers: ReadonlyArray<Reads | null | undefined>): Format[] {
  return FORMATS.filter((format) =>
    readers.every((reads) => !lackOf(reads, { format, features: [] })),
  );
}

/** The newest of those. Every version reads the first. */
export function commonFormat(readers: ReadonlyArray<Reads | null | undefined>): Format {
  return formatsReadBy(readers).at(-1) ?? FORMATS[0];
}

/** Such as 'format 2 with "generations"'. */
export function describeNeeds({ format, features }: Needs): string {
  return `format ${format}${features.length > 0 ? ` with ${quoted(features)}` : ''}`;
}

function quoted(names: readonly string[]): string {
  return names.map((name) => JSON.stringify(name)).join(' and ');
}
