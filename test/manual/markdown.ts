import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';

import { PACKAGE_ROOT } from '#common/installation';

/** README.md and every page under docs/, as paths from the root of the checkout. */
export const PAGES = [
  'README.md',
  ...readdirSync(join(PACKAGE_ROOT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

export interface Block {
  language: string;
  /** The nearest heading above it. */
  heading: string;
  text: string;
  /** Whether a comment "<!-- Not run: REASON -->" stands right before it. */
  isExcused: boolean;
}

/** One command of a `console` block. The prompt "#" is root's, and "$" the cluster owner's. */
export interface Step {
  heading: string;
  asRoot: boolean;
  command: string;
  output: string[];
}

/** A page's headings, its fenced blocks, and the text outside those. */
export function readPage(path: string) {
  const headings: string[] = [];
  const blocks: Block[] = [];
  const prose: string[] = [];
  let open: { block: Block; indent: number } | undefined;

  for (const line of readFileSync(join(PACKAGE_ROOT, path), 'utf8').split('\n')) {
    const fence = /^( *)```(\w*)$/.exec(line);
    if (open && fence) {
      open = undefined;
    } else if (open) {
      open.block.text += `${line.slice(open.indent)}\n`;
    } else if (fence) {
      const isExcused = /<!-- Not run: .+ -->/.test(prose.findLast((text) => text !== '') ?? '');
      const block = { language: fence[2], heading: headings.at(-1) ?? '', text: '', isExcused };
      open = { block, indent: fence[1].length };
      blocks.push(block);
      prose.push('(a block)');
    } else {
      if (/^#+ /.test(line)) headings.push(line.replace(/^#+ /, ''));
      prose.push(line);
    }
  }
  return { headings, blocks, prose: prose.join('\n') };
}

export function stepsOf({ heading, text }: Block) {
  const steps: Step[] = [];
  for (const line of text.trimEnd().split('\n')) {
    const last = steps.at(-1);
    if (last?.command.endsWith('\\')) {
      last.command += `\n${line}`;
    } else if (/^[$#] /.test(line)) {
      steps.push({ heading, asRoot: line[0] === '#', command: line.slice(2), output: [] });
    } else if (last) {
      last.output.push(line);
    } else {
      throw new Error(`a console block under "${heading}" does not begin with a command`);
    }
  }
  return steps;
}

/** The anchor that GitHub gives a heading. */
export function anchorOf(heading: string) {
  return heading
    .toLowerCase()
    .replaceAll(/[^\p{L}\p{N}_ -]/gu, '')
    .replaceAll(' ', '-');
}
