import { existsSync, readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import type { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';

/** "stop" and "stopped" are before and after a stop. "start" is that of a restored cluster, and "start-old" any other. */
type Moment = 'stop' | 'stopped' | 'start' | 'start-old';

/** A folder of PostgreSQL's programs whose pg_ctl runs a test's shell commands on its way. */
export class HookedPgCtl {
  private constructor(readonly pgBin: string) {}

  static async create(sandbox: Sandbox, real: string) {
    const pgBin = await sandbox.directory('hooked');
    for (const name of readdirSync(real).filter((one) => one !== 'pg_ctl')) {
      symlinkSync(join(real, name), join(pgBin, name));
    }
    const script = `#!/bin/sh
moment=$1
[ $1 != start ] || [ -e "$PGDATA/recovery.signal" ] || moment=start-old
[ ! -e ${pgBin}/on-$moment ] || . ${pgBin}/on-$moment
[ $1 = stop ] || exec ${real}/pg_ctl "$@"
${real}/pg_ctl "$@" || exit
[ ! -e ${pgBin}/on-stopped ] || . ${pgBin}/on-stopped
`;
    writeFileSync(join(pgBin, 'pg_ctl'), script, { mode: 0o755 });
    return new HookedPgCtl(pgBin);
  }

  on(moment: Moment, command: string) {
    writeFileSync(join(this.pgBin, `on-${moment}`), command, { mode: 0o644 });
  }

  /** A restored server then waits at its first commit, and never opens. */
  holdRecovery() {
    this.on('start', 'set -- "$@" -o "-c recovery_min_apply_delay=1h"');
  }

  /** A restored server then ends at once, with "no_such_setting" in its log. */
  breakRecovery() {
    this.on('start', 'set -- "$@" -o "-c no_such_setting=1"');
  }

  /** Has pg_ctl wait at a moment, until `clear`. The function that it returns waits until it is there. */
  hold(moment: Moment) {
    const flag = join(this.pgBin, 'on-hold');
    this.on(moment, `touch ${flag}; while [ -e ${flag} ]; do sleep 0.05; done`);
    return () => waitFor(`pg_ctl to be at "${moment}"`, () => existsSync(flag));
  }

  /** Takes away the hooks of these moments, or all, and lets a held pg_ctl go on. */
  clear(...moments: Moment[]) {
    const all = ['stop', 'stopped', 'start', 'start-old'];
    for (const name of [...(moments.length > 0 ? moments : all), 'hold']) {
      rmSync(join(this.pgBin, `on-${name}`), { force: true });
    }
  }
}
