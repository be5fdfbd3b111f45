import type { Tree } from './stage.js';
import type { Tool } from './tools.js';

export interface BuildOptions {
  /** Counts the packages that were made of one version. */
  readonly revision: number;
  /** Compress as little as possible. */
  readonly isFast: boolean;
  readonly output: string;
  /** An empty folder on the tree's file system. */
  readonly scratch: string;
}

export interface Format {
  readonly tool: Tool;
  /** Leaves the tree as it is, and returns the path of the file that it made. */
  build(tree: Tree, options: BuildOptions): Promise<string>;
}

/** The version in the words of dpkg and rpm, to whom "1.0.0-rc.1" is later than "1.0.0". */
export function systemVersion({ version }: Tree): string {
  return version.replaceAll('-', '~');
}
