import { homedir, userInfo } from 'node:os';

/** The name of this process's user. A container may run under a uid that has none. */
export function userName(): string | undefined {
  try {
    return userInfo().username;
  } catch {
    return undefined;
  }
}

/** Without HOME, a uid that has no name has no home either. Container runtimes then give it "/". */
export function homeDirectory(): string {
  try {
    return homedir();
  } catch {
    return '/';
  }
}
