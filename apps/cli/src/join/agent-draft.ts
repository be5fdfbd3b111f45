import { createPrivateKey, generateKeyPairSync, type KeyObject } from 'node:crypto';
import { readFile, stat } from 'node:fs/promises';
import { dirname } from 'node:path';

import { Document, isMap, isScalar } from 'yaml';

import { CLUSTER_KEYS, FILE_KEYS } from '#agent/agent-file';
import {
  handOverTo,
  ifExists,
  makeDirectory,
  replaceFile,
  resolveLinks,
  type Owner,
} from '#common/files';
import type { Selector } from '#common/selector';
import { readSettingsText } from '#common/settings-text';
import { YamlValue, keyMeant } from '#settings/yaml-reader';
import { parseYaml } from '#settings/yaml-text';

/** A cluster's entry in the agent file. */
export type Entry = Readonly<Record<string, string | undefined>>;

/** The agent file and its key while "join" works on them. What is there already stays, comments too. */
export class AgentDraft {
  private constructor(
    readonly path: string,
    private readonly document: Document,
    readonly key: KeyObject,
    private readonly keyFile: string,
  ) {}

  static async open(path: string): Promise<AgentDraft> {
    const text = await readSettingsText(path);
    const document = text?.trim()
      ? parseDraft(text, path)
      : new Document({}, { schema: 'failsafe' });

    const keyFile =
      (document.get('keyFile') as string | undefined) ?? `${path.replace(/\.ya?ml$/, '')}.key`;
    const pem = await ifExists(readFile(keyFile));
    const key = pem ? createPrivateKey(pem) : generateKeyPairSync('ed25519').privateKey;
    return new AgentDraft(path, document, key, keyFile);
  }

  get(name: 'name' | 'queue' | 'serverKey'): string | undefined {
    return this.document.get(name) as string | undefined;
  }

  get clusters(): Record<string, Entry> {
    return (this.document.toJS() as { clusters?: Record<string, Entry> }).clusters ?? {};
  }

  async nameOf(pgdata: string): Promise<string | undefined> {
    const real = await resolveLinks(pgdata);
    for (const [name, entry] of Object.entries(this.clusters)) {
      if (entry['pgdata'] && (await resolveLinks(entry['pgdata'])) === real) return name;
    }
    return undefined;
  }

  /** Before the API hears of it, so that a lost reply leaves a host that can join again. */
  async saveKey(user: Owner): Promise<void> {
    if (await ifExists(stat(this.keyFile))) return;
    await makeDirectory(dirname(this.keyFile), 0o755);
    await replaceFile(this.keyFile, this.key.export({ format: 'pem', type: 'pkcs8' }), {
      owner: handOverTo(user),
    });
  }

  set(top: Entry, clusters: ReadonlyMap<string, Entry>): void {
    for (const [name, value] of Object.entries({ ...top, keyFile: this.keyFile })) {
      this.document.set(name, value);
    }
    for (const [cluster, entry] of clusters) {
      for (const [name, value] of Object.entries(entry)) {
        if (value !== undefined) this.document.setIn(['clusters', cluster, name], value);
      }
    }
  }

  /** The roots that are there stay. */
  addRestoreRoot(path: string): void {
    const { restoreRoots = [] } = this.document.toJS() as { restoreRoots?: string[] };
    if (restoreRoots.includes(path)) return;
    if (restoreRoots.length > 0) this.document.addIn(['restoreRoots'], path);
    else this.document.set('restoreRoots', this.document.createNode([path]));
  }

  labelsOf(cluster: string): Selector {
    const { clusters } = this.document.toJS() as {
      clusters: Record<string, { labels?: Selector }>;
    };
    return { ...clusters[cluster]?.labels };
  }

  /** The cluster's other labels stay. */
  setLabels(cluster: string, labels: Selector): void {
    const path = ['clusters', cluster, 'labels'];
    const before = this.labelsOf(cluster);
    const changed = Object.entries(labels).filter(([name, value]) => before[name] !== value);
    if (changed.length === 0) return;

    // There may be none yet, or an alias of another cluster's.
    if (!isMap(this.document.getIn(path, true))) {
      this.document.setIn(path, this.document.createNode(before));
    }
    for (const [name, value] of changed) this.document.setIn([...path, name], value);
  }

  async save(user: Owner): Promise<void> {
    const { document, path } = this;
    await makeDirectory(dirname(path), 0o755);
    const owner = handOverTo((await ifExists(stat(path))) ?? user);
    await replaceFile(path, document.toString({ lineWidth: 0 }), { owner });
  }
}

/**
 * Refuses a file that could not be added to without harm. The keys get their usual spelling, since
 * "labels" written beside "Labels" would make the agent refuse the file.
 */
function parseDraft(text: string, path: string): Document {
  const top = YamlValue.parse(text, path).fields(FILE_KEYS);
  top.get('restoreRoots')?.items();
  const entries = top.get('clusters')?.entries() ?? [];
  for (const [, entry] of entries) entry.fields(CLUSTER_KEYS).get('labels')?.entries();

  const { document } = parseYaml(text, path);
  respell(document.contents, FILE_KEYS);
  for (const [name] of entries) respell(document.getIn(['clusters', name], true), CLUSTER_KEYS);
  return document;
}

function respell(node: unknown, keys: readonly string[]): void {
  for (const { key } of isMap(node) ? node.items : []) {
    if (isScalar(key)) key.value = keyMeant(keys, String(key.value));
  }
}
