/** What differs between the two packages. The scripts are in packaging/files. */
export interface Product {
  /** Of the package, of its command and of its folder in lib. */
  readonly name: string;
  readonly hasServer: boolean;
  readonly unit: string;
  readonly summary: string;
  readonly description: readonly string[];
  readonly afterInstall: readonly string[];
  readonly beforeRemove: readonly string[];
  /** Files of the administrator's in /etc/pgmuster, which an upgrade leaves as they are. */
  readonly settingsFiles: readonly string[];
  /** Fields of the control file, and lines of the spec file, beyond what Node needs. */
  readonly deb: { readonly depends: readonly string[]; readonly fields: readonly string[] };
  readonly rpm: readonly string[];
}

export const HOST: Product = {
  name: 'pgmuster',
  hasServer: false,
  unit: 'pgmuster-agent.service',
  summary: 'PostgreSQL backups and point-in-time restores: command line and agent',
  description: [
    'pgmuster takes physical backups of PostgreSQL clusters, archives their WAL',
    'and restores them to any point in time. This package is for a database host.',
    'It brings its own Node.js.',
  ],
  afterInstall: ['after-install.sh'],
  beforeRemove: ['warn-of-archiving.sh', 'before-remove.sh'],
  settingsFiles: [],
  deb: { depends: [], fields: ['Suggests: postgresql, pgmuster-server'] },
  // A package without files in /etc or a user of its own can go under any prefix.
  rpm: ['Prefix: /usr'],
};

export const SERVER: Product = {
  name: 'pgmuster-server',
  hasServer: true,
  unit: 'pgmuster-server.service',
  summary: 'PostgreSQL backups and point-in-time restores: API and dashboard',
  description: [
    'The pgmuster API schedules and follows the work of the agents on a fleet of',
    "database hosts. It brings its own Node.js, and runs the system's PostgreSQL",
    'for its history.',
  ],
  afterInstall: ['add-server-user.sh', 'after-install.sh'],
  beforeRemove: ['before-remove.sh'],
  settingsFiles: ['server.env'],
  deb: {
    depends: [
      'passwd',
      // A host that has one of these needs no second one, and so gets no second cluster.
      ['postgresql (>= 13)', ...[19, 18, 17, 16, 15, 14, 13].map((n) => `postgresql-${n}`)].join(
        ' | ',
      ),
    ],
    fields: ['Recommends: pgmuster', 'Suggests: redis-server'],
  },
  rpm: ['Requires: postgresql-server >= 13', 'Requires: shadow-utils', 'Recommends: pgmuster'],
};

export const PRODUCTS: readonly Product[] = [HOST, SERVER];

export const MAINTAINER = 'The pgmuster authors <pgmuster@packages.invalid>';
