import { stat } from 'node:fs/promises';
import { basename } from 'node:path';

import { Patroni, type PatroniAccess } from '#patroni/client';
import { ignoreSlotCommand } from '#patroni/ignored-slots';
import { editConfig } from '#patroni/layout';
import { lookAt } from '#patroni/view';
import { recogniseArchiver } from '#postgres/conf/archiver';
import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';
import { runningPostmaster } from '#postgres/server/postmaster';

import type { BackupSettings } from '../backup/backup-settings.js';
import { DEFAULT_SLOT } from '../default-slot.js';
import type { Operation } from '../operation.js';
import { hasOtherArchiver } from '../wal/archiver-status.js';
import { accessOf, pushSettings } from '../wal/server-command.js';
import { attempt, outcomeOf, type Finding, type Outcome } from './finding.js';

/** Adds what only a member of a Patroni cluster needs, and words the fixes so that Patroni keeps them. */
export async function inPatroniTerms(
  op: Operation,
  settings: BackupSettings,
  access: PatroniAccess | undefined,
  findings: readonly Finding[],
  slot = DEFAULT_SLOT,
): Promise<Finding[]> {
  const push = pushSettings(accessOf(op));
  const hasOther = await hasOtherArchiver(settings);
  const fixOf = ({ code, facts = {}, fix }: Finding): string | undefined => {
    if (hasOther) {
      return 'archive_mode' in facts
        ? `Run this, then "patronictl restart": ${editConfig({ archive_mode: 'on' })}`
        : fix;
    }
    if (code === 'WAL_NOT_ARCHIVED') {
      return `${fix} To push the WAL in place of the present archive_command, if no other backups rest on that: ${editConfig({ archive_command: push.archive_command })}`;
    }
    return 'archive_mode' in facts
      ? `Run this, then "patronictl restart". Leave archive_command out if the present one is to stay: ${editConfig(push)}`
      : fix;
  };

  const streamed = findings.some(({ name }) => name === 'stream') ? slot : undefined;
  return [
    ...findings.map((finding) => (finding.fix ? { ...finding, fix: fixOf(finding) } : finding)),
    await attempt(op, 'patroni', () => checkApi(op, settings, access, streamed)),
    await attempt(op, 'failover', () => checkFailover(op, settings)),
  ];
}

async function checkApi(
  op: Operation,
  { pgdata }: BackupSettings,
  access: PatroniAccess | undefined,
  slot: string | undefined,
): Promise<Outcome> {
  if (!access) {
    return {
      message: 'Patroni runs this server, and its API is not given',
      fix: 'Give --patroni-url here, and patroniUrl in the agent file, so that a restore takes every member back.',
    };
  }

  const patroni = new Patroni(access, op.signal);
  const { node, self, members, paused, claim, config } = await lookAt(patroni);
  const identifier = node.database_system_identifier;
  if (identifier) op.repository.assertCluster(BigInt(identifier), "Patroni's server");
  await patroni.assertMayChange();

  const port = (await runningPostmaster(pgdata))?.port;
  const isHere = port === undefined || self.port === undefined || port === self.port;
  const keepSlot = slot === undefined ? undefined : ignoreSlotCommand(config, slot);
  return outcomeOf(
    [
      !isHere && [
        `Patroni's member ${self.name} takes connections on port ${self.port}, and this server on ${port}`,
        "Make sure that the URL is that of this server's own Patroni.",
      ],
      paused &&
        (claim
          ? [
              `the restore ${claim.workflow} has paused Patroni, and has not finished`,
              'If it has failed, retry or undo it.',
            ]
          : ['Patroni is paused', 'Run "patronictl resume" when the maintenance is over.']),
      keepSlot !== undefined && [
        `Patroni drops the slot "${slot}" whenever it is idle`,
        `Run: ${keepSlot}`,
      ],
    ],
    `this is ${self.name}, one of ${members.length} member(s) of ${node.patroni.scope}, and Patroni takes our requests`,
  );
}

/** Whatever is this member's alone stops working when another one leads. */
async function checkFailover(
  op: Operation,
  { pgdata, pgconfPath }: BackupSettings,
): Promise<Outcome> {
  const command = lastSetting(await readConfiguration(pgdata, pgconfPath), 'archive_command');
  const { directory } = op.repository;
  const push = editConfig({ archive_command: pushSettings(accessOf(op)).archive_command });
  const isLocal =
    directory !== undefined && (await stat(directory)).dev === (await stat(pgdata)).dev;

  return outcomeOf(
    [
      command !== undefined &&
        basename(command.file) !== 'postgresql.conf' && [
          `archive_command is set in "${command.file}", which the other members may lack`,
          // Another tool's command may hold a secret.
          recogniseArchiver({ command: command.value, library: '' }).other
            ? 'Remove it there, and set it with "patronictl edit-config".'
            : `Remove it there, and run: ${editConfig({ archive_command: command.value })}`,
        ],
      op.arclogPath !== undefined && [
        'WAL waits in an archive directory, which is lost with its host',
        `Push it instead: ${push}`,
      ],
      isLocal && [
        "the repository is on the data directory's file system",
        'Every member must reach the same repository: use a share or a bucket.',
      ],
    ],
    'every member archives alike, into a repository apart from this one',
  );
}
