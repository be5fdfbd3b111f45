import { basename, dirname, join, relative } from 'node:path';

import { isWithin } from '#common/files';
import { MAX_SETTINGS_BYTES } from '#common/settings-text';
import { THIS_HOST, readConfTreeFrom, type ConfTree } from '#postgres/conf/conf-tree';
import type { ChainImage } from '#repository/packs/chain-image';
import { PageReader } from '#repository/packs/page-reader';

import type { Operation } from '../../operation.js';
import { EXTERNAL_FILES } from '../../own-files.js';
import type { RestorePlan } from './plan.js';

/** Small files of a chain, read before anything is written. */
export class StoredFiles implements AsyncDisposable {
  private readonly reader: PageReader;

  constructor(
    { source }: Operation,
    private readonly plan: RestorePlan,
    private readonly image: ChainImage,
  ) {
    this.reader = source.pages(plan.chain.map(({ id }) => id));
  }

  /** `path` is relative to the data directory. */
  async read(path: string): Promise<Buffer | undefined> {
    const file = this.image.files.get(path);
    if (!file || file.size > MAX_SETTINGS_BYTES) return undefined;

    return this.reader.whole(file);
  }

  /** The settings that the restored server will read, under the paths that they had. */
  settings(): Promise<ConfTree> {
    const { config, chain, destination } = this.plan;
    const { source, configFile } = chain[0]!.content;
    const pgdata = source.pgdata || destination.pgdata;
    const isInside = (path: string): boolean => isWithin(pgdata, path);
    const storedAs = (path: string): string =>
      isInside(path) ? relative(pgdata, path) : EXTERNAL_FILES + path;
    const isOnHost = (path: string): boolean => config.survives && !isInside(path);

    const main = config.survives
      ? config.mainFile
      : (configFile ?? join(pgdata, 'postgresql.conf'));
    return readConfTreeFrom(
      {
        read: (path) => (isOnHost(path) ? THIS_HOST.read(path) : this.read(storedAs(path))),
        list: async (directory) =>
          isOnHost(directory)
            ? THIS_HOST.list(directory)
            : [...this.image.files.keys()]
                .filter((path) => dirname(path) === storedAs(directory))
                .map((path) => basename(path)),
      },
      [main, join(pgdata, 'postgresql.auto.conf')],
    );
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.reader[Symbol.asyncDispose]();
  }
}
