import { Lexer, LineCounter, Parser, parseDocument, type Document } from 'yaml';

import { invalidSetting } from '#common/settings-text';

export const YAML_HINT =
  'docs/agent.md describes the agent file, and docs/policies.md the fleet file.';

/** The files that pgmuster reads have five levels. */
const MAX_NESTING = 20;

/** The widths that editors give a tab. */
const TAB_WIDTHS = [2, 4, 8];

export interface ParsedYaml {
  readonly path: string;
  readonly document: Document;
  readonly lines: LineCounter;
}

/**
 * Parses YAML as people save it. Text that is not valid is read once more without what copying from
 * a web page adds, and with its tabs as spaces, if every width of a tab that works means the same.
 */
export function parseYaml(text: string, path: string): ParsedYaml {
  const asTyped = parseStrictly(text, path);
  if (asTyped.document.errors.length === 0 && !/:\u00a0|^ *\u00a0/m.test(text)) return asTyped;

  // Each line keeps its number.
  const cleaned = text
    .replace(/^```[\w-]*[ \t]*$/gm, '')
    .replace(/^[ \t\u00a0]*(?:-\u00a0+)?(?:[\w.-]+:\u00a0+)?/gm, (start) =>
      start.replaceAll('\u00a0', ' '),
    );
  const tab = /^ *\t/m.exec(cleaned);
  const readings = (tab ? TAB_WIDTHS : [0]).map((width) =>
    parseStrictly(
      cleaned.replace(/^[ \t]+/gm, (indent) => indent.replaceAll('\t', ' '.repeat(width))),
      path,
    ),
  );

  const valid = readings.filter(({ document }) => document.errors.length === 0);
  if (new Set(valid.map(({ document }) => document.toString())).size === 1) return valid[0]!;
  if (tab) {
    const line = cleaned.slice(0, tab.index).split('\n').length;
    throw invalidSetting(
      path,
      line,
      'it is indented with both tabs and spaces, so its levels are not clear',
      'Indent with spaces only.',
    );
  }

  const { document, lines } = readings[0]!;
  const error = document.errors[0]!;
  throw invalidSetting(
    path,
    lines.linePos(error.pos[0]).line,
    error.message,
    `${YAML_HINT} Quote a value that begins with *.`,
  );
}

function parseStrictly(text: string, path: string): ParsedYaml {
  assertShallow(text, path);
  const lines = new LineCounter();
  const options = { schema: 'failsafe', lineCounter: lines, prettyErrors: false };
  return { path, document: parseDocument(text, options), lines };
}

/** Stops at the first level too many: building a deep document takes seconds and much memory. */
function assertShallow(text: string, path: string): void {
  const parser = new Parser();
  for (const lexeme of new Lexer().lex(text)) {
    Array.from(parser.next(lexeme));
    // The stack also holds the document, and the scalar that is being read.
    if (parser.stack.length <= MAX_NESTING + 2) continue;
    const line = text.slice(0, parser.offset).split('\n').length;
    throw invalidSetting(
      path,
      line,
      `the file nests more than ${MAX_NESTING} levels deep`,
      YAML_HINT,
    );
  }
}
