/** The slot of pgmuster's stream, unless --slot names another. */
export const DEFAULT_SLOT = 'pgmuster';
