import { createPrivateKey, generateKeyPairSync, type KeyObject } from 'node:crypto';
import { readFile, stat } from 'node:fs/promises';
import { dirname } from 'node:path';

import { Document, isMap } from 'yaml';

import {
  handOverTo,
  ifExists,
  makeDirectory,
  replaceFile,
  resolveLinks,
  type Owner,
} from '#common/files';
import { invalidSetting, readSettingsText } from '#common/settings-text';
import { YAML_HINT, parseYaml } from '#settings/yaml-text';

/** A cluster's entry in the agent file. */
export type Entry = Readonly<Record<string, string | undefined>>;

/** The agent file and its key while "join" works on them. What is there already stays, comments too. */
export class AgentDraft {
  private offered: [path: string[], labels: object] | undefined;

  private constructor(
    readonly path: string,
    private readonly document: Document,
    readonly key: KeyObject,
    private readonly keyFile: string,
  ) {}

  static async open(path: string): Promise<AgentDraft> {
    const text = await readSettingsText(path);
    const document = text?.trim()
      ? parseYaml(text, path).document
      : new Document({}, { schema: 'failsafe' });
    const clusters = isMap(document.contents) && document.get('clusters', true);
    if (clusters === false || (clusters !== undefined && !isMap(clusters))) {
      throw invalidSetting(path, 1, 'this is no agent file', YAML_HINT);
    }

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

  /** Unless the cluster has labels in the file already. */
  offerLabels(cluster: string, labels: Readonly<Record<string, string>>): void {
    const path = ['clusters', cluster, 'labels'];
    if (Object.keys(labels).length > 0 && !this.document.hasIn(path)) this.offered = [path, labels];
  }

  async save(top: Entry, clusters: ReadonlyMap<string, Entry>, user: Owner): Promise<void> {
    const { document, path } = this;
    for (const [name, value] of Object.entries({ ...top, keyFile: this.keyFile })) {
      document.set(name, value);
    }
    for (const [cluster, entry] of clusters) {
      for (const [name, value] of Object.entries(entry)) {
        if (value !== undefined) document.setIn(['clusters', cluster, name], value);
      }
    }
    if (this.offered) document.setIn(...this.offered);
    await makeDirectory(dirname(path), 0o755);
    const owner = handOverTo((await ifExists(stat(path))) ?? user);
    await replaceFile(path, document.toString({ lineWidth: 0 }), { owner });
  }
}
