/** What is unset comes from libpq's variables and defaults, which node-postgres's are not. */
export interface ConnectionSettings {
  readonly host?: string;
  readonly port?: number;
  /** The port to use when nothing names a host or a port. */
  readonly localPort?: number;
  readonly username?: string;
  readonly dbname?: string;
  readonly sslmode?: string;
  readonly password?: string;
  /** Values that go before those of libpq's variables. */
  readonly variables?: Readonly<Record<string, string>>;
  /** Called when the server wants a password and no other source has one. */
  readonly askPassword?: () => Promise<string>;
}

export interface Endpoint {
  readonly host: string;
  readonly port: number;
  readonly user: string;
  readonly database: string;
}

/** A role that is made for replication has no database of its name. */
export function withDatabase(connection: ConnectionSettings): ConnectionSettings {
  return { ...connection, dbname: connection.dbname ?? process.env.PGDATABASE ?? 'postgres' };
}

/** A database's name, in a form that cannot be taken for a connection string. */
export function inDatabase(connection: ConnectionSettings, name: string): ConnectionSettings {
  return { ...connection, dbname: `dbname='${name.replace(/['\\]/g, '\\$&')}'` };
}
