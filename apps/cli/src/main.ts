import { runCommandLine } from './run.js';

// Should the event loop run dry with the command unfinished, that must not look like success.
process.exitCode = 126;
void runCommandLine(process.argv.slice(2)).then((exitCode) => (process.exitCode = exitCode));
