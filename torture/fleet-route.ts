import { basename } from 'node:path';

import { Child } from '../sandbox/child.js';
import { Fleet, clusterEntry } from '../sandbox/fleet.js';
import type { Stage } from './stage.js';
import type { Result } from './verdicts.js';

const CLUSTER = 'shop';

/** The commands that have a "fleet" form, and the options that stay in the agent's file. */
const FLEET_COMMANDS = /^(backup|validate|combine|restore|rescue|events)$/;
const LOCAL_OPTIONS =
  /^--(jobs|compress|keep-arclog-files|arclog-path|pg-bin|scratch|copy|recheck)\b/;

/** An API and the primary's agent, through which a life's commands can go. */
export class FleetRoute {
  private agent: Child | undefined;

  private constructor(
    private readonly stage: Stage,
    private readonly fleet: Fleet,
  ) {}

  static async start(stage: Stage): Promise<FleetRoute> {
    const fleet = await Fleet.start(stage.sandbox, {}, (args, env) =>
      args[0] === 'agent'
        ? new Child(stage.venue.executable, args, { env: { ...stage.environment(), ...env } })
        : Child.pgmuster(args, env),
    );
    const route = new FleetRoute(stage, fleet);
    await route.followPrimary();
    return route;
  }

  private get agentName(): string {
    return `host-${basename(this.stage.cluster.home)}`;
  }

  /** The former primary's agent goes with its host. */
  async followPrimary(): Promise<void> {
    const { cluster, sandbox, storage, traits, passphraseFile } = this.stage;
    await this.agent?.[Symbol.asyncDispose]();
    this.agent = await this.fleet.startAgent(this.agentName, {
      restoreRoots: [sandbox.path('hosts', 'copy')],
      scratchPath: sandbox.path('scratch'),
      clusters: {
        [CLUSTER]: {
          ...clusterEntry(cluster, storage.repository),
          ...(traits.pushes && { arclogPath: undefined }),
          ...(traits.encrypted && { passphraseFile }),
        },
      },
    });
  }

  takes([command, ...options]: readonly string[]): boolean {
    const isLocal = /^--(backup-path|mirror|standby|hard-copy)|^--pgdata/;
    return (
      FLEET_COMMANDS.test(command!) &&
      !options.some((option) => isLocal.test(option) && !option.includes('/hosts/copy/'))
    );
  }

  run([command, ...options]: readonly string[]): Promise<Result> {
    const { fleet, stage } = this;
    stage.venue.count('commands through the API');
    return stage.run(
      [
        'fleet',
        command!,
        CLUSTER,
        ...options.filter((option) => !LOCAL_OPTIONS.test(option)),
        ...(command === 'restore' ? [`--confirm=${CLUSTER}`, `--agent=${this.agentName}`] : []),
      ],
      { env: { PGMUSTER_URL: fleet.url, PGMUSTER_TOKEN: fleet.token, PGDATA: undefined } },
    );
  }
}
