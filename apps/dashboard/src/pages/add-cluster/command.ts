/** What the form knows of a cluster that a backup host is to serve. It never asks for a password. */
export interface RemoteCluster {
  readonly name: string;
  readonly hosts: string;
  readonly ports?: string;
  readonly role: string;
  readonly sqlRole?: string;
  readonly backupRoot?: string;
  readonly restoreRoot?: string;
}

/** Says what is wrong before an invitation is spent on it. */
export function problemOf(
  { name, hosts, ports }: RemoteCluster,
  taken: readonly string[],
): string | undefined {
  const [listed, numbers] = [itemsOf(hosts), itemsOf(ports ?? '')];
  if (!/^[A-Za-z0-9][\w.-]{0,62}$/.test(name)) {
    return 'a name has up to 63 letters, digits, dots, dashes and underscores';
  }
  if (taken.includes(name)) return `the fleet has a cluster called ${name} already`;
  if (listed.length === 0) return 'give a host';
  // A connection string could bring its password into the command.
  if (listed.some((host) => /[=@]|:\/\/|^[^:]*:\d*$/.test(host))) {
    return 'give only names or addresses as hosts, since their ports and the role have fields of their own';
  }
  if (numbers.some((port) => !/^\d+$/.test(port) || Number(port) < 1 || Number(port) > 65_535)) {
    return 'a port is a number from 1 to 65535';
  }
  if (numbers.length > 1 && numbers.length !== listed.length) {
    return 'give one port for all hosts, or one for each';
  }
  return undefined;
}

/** The line for the backup host's shell. */
export function joinCommand(origin: string, token: string, cluster: RemoteCluster): string {
  const options = Object.entries({
    '--cluster-name': cluster.name,
    '-h': itemsOf(cluster.hosts).join(','),
    '-p': itemsOf(cluster.ports ?? '').join(','),
    '-U': cluster.role,
    '--sql-username': cluster.sqlRole,
    '--backup-root': cluster.backupRoot,
    '--restore-root': cluster.restoreRoot,
  }).flatMap(([flag, value]) => (value ? [flag, value] : []));
  return ['pgmuster', 'join', origin, '--token', token, '--remote', ...options]
    .map(quoted)
    .join(' ');
}

function itemsOf(list: string): string[] {
  return list.split(/[\s,]+/).filter(Boolean);
}

function quoted(word: string): string {
  return /^[\w@+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}
