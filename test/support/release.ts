import { Child, cleanEnvironment } from '../../sandbox/child.js';
import type { Launcher } from '../../sandbox/fleet.js';
import { Site } from './site.js';

export function launcherOf(executable: string): Launcher {
  return (args, env) => new Child(executable, args, { env: { ...cleanEnvironment(), ...env } });
}

/** The same cluster and repository, driven through another build. */
export function runBy(executable: string, site: Site, repository = site.repository): Site {
  const { BACKUP_PATH: _, ...variables } = site.env;
  const other = new Site(site.sandbox, site.cluster, repository, variables);
  other.start = (args, env = {}) =>
    site.sandbox.use(launcherOf(executable)(args, { ...other.env, ...env }));
  return other;
}
