import { STATUS_CODES } from 'node:http';

import { Catch, HttpException, type ArgumentsHost, type ExceptionFilter } from '@nestjs/common';
import { ApiProperty } from '@nestjs/swagger';
import type { Response } from 'express';

import { ERRORS, type ErrorCode } from '#common/error-codes';
import { PgmusterError, messageOf, type ErrorReport, type Facts } from '#common/errors';
import type { ServiceLog } from '#common/service-log';

import { sendDashboard, wantsPage } from '../pages/dashboard.js';

export const MAX_BODY_BYTES = 1_000_000;

export class ErrorDto implements ErrorReport {
  @ApiProperty({
    type: String,
    description: `Later versions may add to: ${Object.keys(ERRORS).join(', ')}.`,
  })
  code!: ErrorCode;

  @ApiProperty()
  message!: string;

  @ApiProperty({ type: Object, description: 'The values involved.' })
  facts!: Facts;

  @ApiProperty({ description: 'What to do about it.' })
  hint!: string;
}

/** RFC 9457, with pgmuster's code, facts and hint. */
export class ProblemDto extends ErrorDto {
  @ApiProperty({ example: 'about:blank' })
  type!: string;

  @ApiProperty({ example: 'Not Found' })
  title!: string;

  @ApiProperty({ example: 404 })
  status!: number;

  @ApiProperty({ description: 'The same as `message`.' })
  detail!: string;
}

export function invalidRequest(message: string, facts: Facts = {}): PgmusterError {
  return new PgmusterError('INVALID_REQUEST', message, {
    facts,
    hint: '/docs describes each request.',
  });
}

export function notFound(what: string, name: string, list: string): PgmusterError {
  return new PgmusterError('NOT_FOUND', `there is no ${what} "${name}"`, {
    facts: { name },
    hint: `GET ${list} lists them.`,
  });
}

@Catch()
export class ProblemFilter implements ExceptionFilter {
  constructor(private readonly log: ServiceLog) {}

  catch(thrown: unknown, host: ArgumentsHost): void {
    const report = this.explain(thrown).toReport();
    const status = ERRORS[report.code].status ?? 500;
    const problem: ProblemDto = {
      type: 'about:blank',
      title: STATUS_CODES[status]!,
      status,
      detail: report.message,
      ...report,
    };

    const response = host.switchToHttp().getResponse<Response>();
    if (response.headersSent) return void response.end();
    // What is not an error of ours, and not a failure, is an address that no route can take.
    const isWrongAddress = !(thrown instanceof PgmusterError) && status < 500;
    if (isWrongAddress && wantsPage(response.req)) {
      return sendDashboard(response.status(status).vary('Accept'));
    }
    if (status === 429) {
      response.setHeader('Retry-After', String(report.facts['retryAfterSeconds']));
    }
    if (status === 401) response.setHeader('WWW-Authenticate', 'Bearer');
    response.status(status).type('application/problem+json').send(JSON.stringify(problem));
  }

  private explain(thrown: unknown): PgmusterError {
    if (thrown instanceof PgmusterError) return thrown;

    // Express's body parser throws plain errors that have a status.
    const status =
      thrown instanceof HttpException
        ? thrown.getStatus()
        : Number((thrown as { status?: unknown }).status);
    if (status === 404) {
      return new PgmusterError('NOT_FOUND', messageOf(thrown), { hint: '/docs lists the routes.' });
    }
    if (status === 413) {
      return new PgmusterError('BODY_TOO_LARGE', 'the request body is too large', {
        facts: { limitBytes: MAX_BODY_BYTES },
        hint: 'A body holds at most 1 MB.',
      });
    }
    if (status >= 400 && status < 500) {
      return invalidRequest(`cannot read the request: ${messageOf(thrown)}`);
    }

    this.log.with({ stack: (thrown as Error).stack })(
      'warning',
      `a request failed: ${messageOf(thrown)}`,
    );
    return new PgmusterError('INTERNAL_ERROR', 'the API could not answer', {
      hint: 'Its log has the reason. /healthz says whether its database and queue are up.',
    });
  }
}
