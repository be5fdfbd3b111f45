import { EventEmitter } from 'node:events';
import { isDeepStrictEqual } from 'node:util';

import { explain } from '#common/errors';
import type { ServiceLog } from '#common/service-log';

import { readAgentFile, type AgentFile } from './agent-file.js';

/** The queues, the connection and the record of restores are opened with these. */
const FIXED_KEYS = ['name', 'queue', 'statePath'] as const;

/** The agent file as it was last read. A step that is under way goes on with what it began with. */
export class LiveFile extends EventEmitter<{ change: [] }> {
  constructor(
    private readonly path: string,
    public current: AgentFile,
    private readonly log: ServiceLog,
  ) {
    super();
  }

  /** Never fails: a bad file leaves the old settings in force. */
  async reread(): Promise<void> {
    const old = this.current;
    let fresh: AgentFile;
    try {
      fresh = await readAgentFile(this.path);
    } catch (thrown) {
      const { message, hint } = explain(thrown);
      return this.log.with({ hint })('warning', `keeping the old settings: ${message}`);
    }

    const fixed = FIXED_KEYS.filter((key) => fresh[key] !== old[key]);
    if (fixed.length > 0) {
      return this.log(
        'warning',
        `keeping the old settings: a change of ${fixed.join(' or ')} needs a restart`,
      );
    }

    // An entry that is the same stays the same object, and so keeps its watch and its open repository.
    const clusters = [...fresh.clusters].map(([name, entry]) => {
      const before = old.clusters.get(name);
      return [name, before && isDeepStrictEqual(before, entry) ? before : entry] as const;
    });
    this.current = { ...fresh, clusters: new Map(clusters) };
    this.emit('change');
    this.log('info', `has read its file again, and serves ${clusterNames(fresh)}`);
  }
}

export function clusterNames({ clusters }: AgentFile): string {
  return [...clusters.keys()].join(', ') || 'no cluster';
}
