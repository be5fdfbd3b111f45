/** Puts what the API and the agents say into the words of the pages. */

/** A button, a link or a section, by its visible name, and the page that has it. */
export interface Control {
  readonly label: string;
  /** Unset when it is not known which cluster is meant. */
  readonly page: string | undefined;
}

export type Part = string | { readonly time: number } | { readonly code: string } | Control;

/** The build takes these from the tables of abilities and options. */
export interface Terms {
  /** The pattern of a request in a hint, with groups for its route, a field and that field's value. */
  readonly request: string;
  readonly controls: ReadonlyArray<{
    readonly label: string;
    readonly page: string;
    readonly pattern: string;
    readonly field?: string;
    readonly local?: readonly string[];
  }>;
  readonly labels: Readonly<Record<string, string>>;
  readonly fieldsOfFlags: Readonly<Record<string, string>>;
}

type Rule = readonly [RegExp, (match: RegExpExecArray) => Part[] | undefined];

/** Only a time with its offset can be put into another zone. */
const TIME = /\b(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d+)?)(?:Z|([+-]\d\d)(?::?(\d\d))?)/;
const WORKFLOW = /\b(restore|workflow) ([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})\b/;

/** `cluster` is the one that the page is about, for commands that name none. */
export function inPageTerms(text: string, terms: Terms, cluster?: string): Part[] {
  const rules = rulesOf(terms, cluster);
  const parts: Part[] = [];
  for (let rest = text; rest !== '';) {
    const [first] = rules
      .flatMap(([pattern, reword]) => {
        const match = pattern.exec(rest);
        return match ? [{ match, reword }] : [];
      })
      .sort((a, b) => a.match.index - b.match.index);
    if (!first) return joined([...parts, rest]);

    const { match, reword } = first;
    parts.push(rest.slice(0, match.index), ...(reword(match) ?? [match[0]]));
    rest = rest.slice(match.index + match[0].length);
  }
  return joined(parts);
}

function rulesOf(terms: Terms, cluster: string | undefined): Rule[] {
  const { controls, fieldsOfFlags } = terms;
  const quoted = (field: string): Part[] => [`“${labelOf(field, terms)}”`];
  const lead = (
    control: Terms['controls'][number],
    values: Record<string, string | undefined>,
  ): Part[] => {
    const page = control.page.replace(/\{(\w+)\}/g, (all, name: string) => values[name] ?? all);
    return [{ label: control.label, page: page.includes('{') ? undefined : page }];
  };
  const ofCommand = (command: string): Part[] | undefined => {
    const control = controls.find(({ local }) => local?.includes(command));
    return control && lead(control, { name: cluster });
  };

  return [
    [
      new RegExp(terms.request),
      ([, route = '', field]) => {
        const named = controls.filter(({ pattern }) => new RegExp(pattern).test(route));
        const control = named.find((one) => one.field === field) ?? named.find((one) => !one.field);
        return (
          control &&
          lead(control, { name: cluster, ...new RegExp(control.pattern).exec(route)!.groups })
        );
      },
    ],
    // What has no control is done on a host, and stays a command.
    [
      /"pgmuster ([^"]+)"/,
      ([, command = '']) => ofCommand(command) ?? [{ code: `pgmuster ${command}` }],
    ],
    // Anything else in quotes is a name, a path or an example, and stays as it is.
    [/"[^"]*"/, () => undefined],
    [/`([\w.]+)`/, ([, field = '']) => quoted(field)],
    [
      /(?<![\w/-])--([a-z][a-z-]*)/,
      ([flag, name = '']) => {
        const field = fieldsOfFlags[name];
        return ofCommand(`restore ${flag}`) ?? (field ? quoted(field) : [{ code: flag }]);
      },
    ],
    [
      TIME,
      ([, day, clock, hours, minutes = '00']) => {
        const time = Date.parse(`${day}T${clock}${hours ? `${hours}:${minutes}` : 'Z'}`);
        return Number.isNaN(time) ? undefined : [{ time }];
      },
    ],
    [
      WORKFLOW,
      ([, noun, id = '']) => [`${noun} `, { label: id.slice(0, 8), page: `/workflows/${id}` }],
    ],
    [/\/docs describes each request\./, () => ['Nothing was changed. Mend it, and try again.']],
  ];
}

/** A field's name on the pages: "keepDataDays" is "Keep data days" unless it has one of its own. */
export function labelOf(field: string, { labels }: Pick<Terms, 'labels'>): string {
  if (Object.hasOwn(labels, field)) return labels[field]!;
  return inWords(field.slice(field.lastIndexOf('.') + 1));
}

export function inWords(name: string): string {
  const words = name.replace(/(?<=[a-z])[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);
  return words.replace(/^./, (first) => first.toUpperCase()).replace(/\blsn\b/i, 'LSN');
}

/** A refusal of a request's form names its fields bare. This marks them as hints do. */
export function withMarkedFields(message: string, facts: object): string {
  const isField = (word: string): boolean =>
    Object.hasOwn(facts, word)
      ? String((facts as Record<string, unknown>)[word]).includes(word)
      : /^[a-z]+[A-Z]/.test(word);
  return message.replace(/"[^"]*"|`[^`]*`|(?<![\w/.-])[a-z][\w.]*\w/g, (word) =>
    isField(word) ? `\`${word}\`` : word,
  );
}

function joined(parts: readonly Part[]): Part[] {
  const all: Part[] = [];
  for (const part of parts.filter((one) => one !== '')) {
    const last = all.at(-1);
    if (typeof part === 'string' && typeof last === 'string') all[all.length - 1] = last + part;
    else all.push(part);
  }
  return all;
}
