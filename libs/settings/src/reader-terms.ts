import { ALL_OPTIONS, longName } from './lookup.js';

/** Commands, and the requests that do the same. */
const SAME: ReadonlyArray<readonly [command: string, request: string]> = [
  ['pgmuster restore --forget-old', 'POST /v1/clusters/{name}/restores with `forgetOld`'],
  ['pgmuster restore --undo', 'POST /v1/clusters/{name}/restores with `undo`'],
  ['pgmuster validate --recheck', 'POST /v1/clusters/{name}/validations'],
  ['pgmuster validate', 'POST /v1/clusters/{name}/validations'],
  ['pgmuster show windows', 'GET /v1/clusters/{name}'],
  ['pgmuster show', 'GET /v1/clusters/{name}/backups'],
];

/** Requests, and the fleet commands that make them. `$1` is a name or an id. */
const FLEET_COMMANDS: ReadonlyArray<readonly [RegExp, string]> = [
  [
    /POST \/v1\/clusters\/([^/\s]+)\/restores with `forgetOld`/g,
    '"pgmuster fleet restore $1 --forget-old --confirm $1"',
  ],
  [
    /POST \/v1\/clusters\/([^/\s]+)\/restores with `undo`/g,
    '"pgmuster fleet restore $1 --undo --confirm $1"',
  ],
  [
    /POST \/v1\/workflows\/([^/\s]+)\/retry with `confirm` "([^"\s]+)"/g,
    '"pgmuster fleet retry $1 --confirm $2"',
  ],
  [/POST \/v1\/workflows\/([^/\s]+)\/retry/g, '"pgmuster fleet retry $1"'],
  [/POST \/v1\/clusters\/([^/\s]+)\/validations/g, '"pgmuster fleet validate $1"'],
  [/GET \/v1\/clusters\/[^/\s]+\/backups/g, '"pgmuster show", on its host,'],
  [/GET \/v1\/clusters\/([^/\s]+)/g, '"pgmuster fleet status $1"'],
  [/GET \/v1\/clusters/g, '"pgmuster fleet status"'],
  [/GET \/v1\/workflows\?parent=\S+/g, '"pgmuster fleet workflows CLUSTER"'],
  [/GET \/v1\/(workflows|tokens|agents|copies|server-key)/g, '"pgmuster fleet $1"'],
  [/\/docs describes each request/g, '"pgmuster fleet COMMAND --help" describes the options'],
];

/** Words a hint of the engine, which names flags and commands, for someone who asked over HTTP. */
export function inRequestTerms(hint: string, cluster: string): string {
  return hint.replace(
    /"(pgmuster [^"]+)"|(?<![\w/-])--([a-z][a-z-]*)/g,
    (text, command?: string, long?: string) => {
      if (command !== undefined) {
        return SAME.find(([same]) => same === command)?.[1].replace('{name}', cluster) ?? text;
      }
      const option = ALL_OPTIONS.find(({ name }) => longName(name) === long);
      if (option?.api) return `\`${option.api.field ?? option.name}\``;
      return option?.agent ? `${option.name} in the agent file` : text;
    },
  );
}

/** Words a hint of the API, which names routes and, in backticks, fields, for someone at a terminal. */
export function inTerminalTerms(hint: string): string {
  const withCommands = FLEET_COMMANDS.reduce(
    (text, [route, command]) => text.replace(route, command),
    hint,
  );
  return withCommands.replace(/`([\w.]+)`/g, (text, field: string) => {
    const option =
      ALL_OPTIONS.find(({ name }) => name === field) ??
      ALL_OPTIONS.find(({ api }) => api?.field === field);
    return option ? `--${longName(option.name)}` : text;
  });
}
