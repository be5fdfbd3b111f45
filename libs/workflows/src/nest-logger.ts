import type { LoggerService } from '@nestjs/common';

import { messageOf } from '#common/errors';
import type { Log } from '#common/log';

/** Sends what Nest has to say to our log, and its start-up chatter to the debug level. */
export function nestLogger(log: Log): LoggerService {
  const warn = (message: unknown): void => log('warning', messageOf(message));
  return { log: (message: unknown) => log('debug', messageOf(message)), warn, error: warn };
}
