import { ABILITIES, FIELD_LABELS, type Ability } from './abilities.js';
import { ALL_OPTIONS, longName } from './lookup.js';

/** Words a hint of the engine, which names flags and commands, for someone who asked over HTTP. */
export function inRequestTerms(hint: string, cluster: string): string {
  return hint.replace(
    /"pgmuster ([^"]+)"|(?<![\w/-])--([a-z][a-z-]*)/g,
    (text, command?: string, long?: string) => {
      if (command !== undefined) {
        const same = ABILITIES.find(({ local }) => local?.includes(command));
        if (!same) return text;
        return (
          same.request.replace('{name}', cluster) + (same.field ? ` with \`${same.field}\`` : '')
        );
      }
      const option = ALL_OPTIONS.find(({ name }) => longName(name) === long);
      if (option?.api) return `\`${option.api.field ?? option.name}\``;
      return option?.agent ? `${option.name} in the agent file` : text;
    },
  );
}

/** A request as a hint names it: the method, the path, and perhaps one field with its value. */
const REQUEST =
  /\b((?:GET|POST|PUT|PATCH|DELETE) \/v1\/[^\s?,;"]*[^\s?,;".])(?:\?\S*\w)?(?: with `(\w+)`(?: "([^"\s]+)")?)?/g;

/** Words a hint of the API, which names routes and, in backticks, fields, for someone at a terminal. */
export function inTerminalTerms(hint: string): string {
  return hint
    .replace(REQUEST, (text, request: string, field?: string, value?: string) => {
      const named = ABILITIES.filter((one) => patternOf(one).test(request));
      const same = named.find((one) => one.field === field) ?? named.find((one) => !one.field);
      if (typeof same?.command !== 'string') return text;

      const { groups = {} } = patternOf(same).exec(request)!;
      const command = same.command.replace(/\{(\w+)\}/g, (_, name: string) => groups[name] ?? '');
      const more = field === undefined || field === same.field ? [] : [flagOf(field), value];
      return `"${['pgmuster fleet', command, ...more].filter(Boolean).join(' ')}"`;
    })
    .replace(
      /\/docs describes each request/g,
      '"pgmuster fleet COMMAND --help" describes the options',
    )
    .replace(/`([\w.]+)`/g, (text, field: string) => flagOf(field) ?? text);
}

function patternOf({ request }: Ability): RegExp {
  return new RegExp(`^${request.replace(/\{(\w+)\}/g, '(?<$1>[^/]+)')}$`);
}

function flagOf(field: string): string | undefined {
  const option =
    ALL_OPTIONS.find(({ name }) => name === field) ??
    ALL_OPTIONS.find(({ api }) => api?.field === field);
  return option && `--${longName(option.name)}`;
}

/** What the dashboard's build takes, so that its pages word the same hints for their reader. */
export const PAGE_TERMS = {
  request: REQUEST.source,
  controls: ABILITIES.flatMap((one) =>
    'label' in one.control
      ? [{ ...one.control, pattern: patternOf(one).source, field: one.field, local: one.local }]
      : [],
  ),
  labels: FIELD_LABELS,
  fieldsOfFlags: Object.fromEntries(
    ALL_OPTIONS.flatMap(({ name, api }) => (api ? [[longName(name), api.field ?? name]] : [])),
  ),
};
