/** Reads a shell command far enough to tell which programs it calls. Nothing is expanded. */

const WORD = /(?:'[^']*'|"(?:[^"\\]|\\.)*"|\\.|[^\s'"\\;&|<>()])+/gs;
const TOKEN = new RegExp(`#[^\\n]*|[;&|()\\n]|${WORD.source}`, 'gs');

function unquote(word: string): string {
  return word.replace(
    /'([^']*)'|"((?:[^"\\]|\\.)*)"|\\(.)/gs,
    (_, single?: string, double?: string, escaped?: string) =>
      single ?? double?.replace(/\\(["\\$`])/g, '$1') ?? escaped!,
  );
}

export function shellWords(command: string): string[] {
  return (command.match(WORD) ?? []).map(unquote);
}

/** The words of each command in a list or a pipeline, without comments. */
export function simpleCommands(command: string): string[][] {
  const commands: string[][] = [[]];
  for (const token of command.match(TOKEN) ?? []) {
    if (/^[;&|()\n#]/.test(token)) commands.push([]);
    else commands.at(-1)!.push(unquote(token));
  }
  return commands.filter((words) => words.length > 0);
}
