import * as v from 'valibot';

import { PgmusterError, messageOf } from '#common/errors';
import { readSettingsText } from '#common/settings-text';
import type { Options } from '#settings/table';
import { ErrorReportSchema } from '#workflows/failure';

import { usageError } from '../arguments.js';

const DEFAULT_URL = 'http://127.0.0.1:7432';

/** The API, with its errors as our own. */
export class ApiClient {
  private constructor(
    readonly base: string,
    private readonly token: string,
  ) {}

  /** A token is never an argument, which other users could see. */
  static async of({ url, tokenFile }: Options, env: NodeJS.ProcessEnv): Promise<ApiClient> {
    const base = baseOf(url ?? (env.PGMUSTER_URL || DEFAULT_URL));
    const token =
      tokenFile === undefined
        ? env.PGMUSTER_TOKEN || env.PGMUSTER_ADMIN_TOKEN
        : await readSettingsText(tokenFile);
    if (!/^[\x21-\x7e]+$/.test(token?.trim() ?? '')) {
      throw usageError(
        'there is no token for the API',
        'Set PGMUSTER_TOKEN, or name a file that holds only the token with --token-file.',
      );
    }
    return new ApiClient(base, token!.trim());
  }

  static invited(url: string, token: string): ApiClient {
    if (/^[\x21-\x7e]+$/.test(token)) return new ApiClient(baseOf(url), token);
    throw usageError(
      'that is no invitation',
      'Paste the line that "pgmuster fleet invite" prints.',
    );
  }

  async call<T>(method: string, path: string, body?: object): Promise<T> {
    return (await (await this.request(method, path, { body })).json()) as T;
  }

  /** Every page of a list. */
  async list<T>(path: string, filter: Record<string, string | undefined> = {}): Promise<T[]> {
    const items: T[] = [];
    for (let cursor: string | null | undefined; cursor !== null;) {
      const query = Object.entries({ ...filter, limit: '1000', cursor }).filter(
        (entry): entry is [string, string] => entry[1] !== undefined,
      );
      const page: { items: T[]; nextCursor: string | null } = await this.call(
        'GET',
        `${path}?${new URLSearchParams(query).toString()}`,
      );
      items.push(...page.items);
      cursor = page.nextCursor;
    }
    return items;
  }

  async request(
    method: string,
    path: string,
    { body, headers }: { body?: object; headers?: Record<string, string> },
  ): Promise<Response> {
    const response = await fetch(`${this.base}/v1/${path}`, {
      method,
      headers: {
        authorization: `Bearer ${this.token}`,
        'content-type': 'application/json',
        ...headers,
      },
      ...(body && { body: JSON.stringify(body) }),
      redirect: 'manual',
    }).catch((error: unknown) => {
      throw this.unreachable(messageOf((error as Error).cause ?? error));
    });
    if (response.ok) return response;

    const report = v.safeParse(ErrorReportSchema, await response.json().catch(() => undefined));
    throw report.success
      ? PgmusterError.fromReport(report.output)
      : this.unreachable(`something answered ${response.status}`);
  }

  private unreachable(problem: string): PgmusterError {
    return new PgmusterError('CONNECTION_FAILED', `cannot reach the API: ${problem}`, {
      facts: { url: this.base },
      hint: 'Check --url or PGMUSTER_URL. NODE_EXTRA_CA_CERTS names a private certificate authority.',
    });
  }
}

function baseOf(url: string): string {
  const address = URL.parse(url);
  if (!address || !/^https?:$/.test(address.protocol) || address.username || address.password) {
    throw usageError(
      "that is not the API's address",
      `Set --url or PGMUSTER_URL to one like ${DEFAULT_URL}.`,
    );
  }
  return address.origin + address.pathname.replace(/\/$/, '');
}
