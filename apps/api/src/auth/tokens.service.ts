import { hash, randomBytes } from 'node:crypto';

import { Injectable } from '@nestjs/common';

import { Database } from '../database/database.js';
import { Foundation } from '../foundation.module.js';

/** Tokens are long and random, so a plain hash keeps them safe. */
function hashOf(token: string): string {
  return hash('sha256', token);
}

@Injectable()
export class TokensService {
  private readonly configured: string | undefined;

  constructor(
    private readonly database: Database,
    { settings }: Foundation,
  ) {
    this.configured = settings.adminToken && hashOf(settings.adminToken);
  }

  /** Makes the admin token, unless the settings or an earlier start have. Returns it that once. */
  async createFirstToken(): Promise<string | undefined> {
    if (this.configured) return undefined;

    const token = `pgm_${randomBytes(32).toString('base64url')}`;
    const created = await this.database
      .insertInto('tokens')
      .values({ hash: hashOf(token), name: 'admin' })
      .onConflict((conflict) => conflict.doNothing())
      .returning('name')
      .executeTakeFirst();
    return created && token;
  }

  async isValid(token: string): Promise<boolean> {
    const digest = hashOf(token);
    if (digest === this.configured) return true;
    return (
      (await this.database
        .selectFrom('tokens')
        .select('name')
        .where('hash', '=', digest)
        .executeTakeFirst()) !== undefined
    );
  }
}
