import { pino } from 'pino';

import type { Log, LogLevel } from './log.js';

const PINO_LEVELS = {
  debug: 'debug',
  info: 'info',
  notice: 'info',
  warning: 'warn',
} as const satisfies Record<LogLevel, string>;

export interface ServiceLog extends Log {
  /** A log whose every line carries these fields too. */
  with(fields: Record<string, unknown>): ServiceLog;
}

/** JSON lines on standard error, for the API and the agents. */
export function serviceLog(name: string): ServiceLog {
  const options = {
    name,
    level: process.env.PGMUSTER_DEBUG ? 'debug' : 'info',
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (level: string) => ({ level }) },
  };
  return adapt(pino(options, process.stderr));
}

function adapt(logger: pino.Logger): ServiceLog {
  const log: Log = (level, message) => logger[PINO_LEVELS[level]](message);
  return Object.assign(log, {
    with: (fields: Record<string, unknown>) => adapt(logger.child(fields)),
  });
}
