import { isAlias, isMap, isScalar, isSeq, type Node } from 'yaml';

import type { PgmusterError } from '#common/errors';
import { didYouMean } from '#common/nearest';
import { assertDecoded, invalidSetting } from '#common/settings-text';

import { parseSaved, type ValueType } from './values.js';
import { YAML_HINT, parseYaml, type ParsedYaml } from './yaml-text.js';

/** A value in a YAML file that knows its line. Scalars are text: "no" and "010" stay as typed. */
export class YamlValue {
  private readonly node: Node | undefined;

  private constructor(
    private readonly source: ParsedYaml,
    node: unknown,
    private readonly name: string,
    private readonly line: number,
  ) {
    this.node = isAlias(node) ? node.resolve(source.document) : (node as Node | undefined);
  }

  static parse(text: string, path: string): YamlValue {
    const source = parseYaml(text, path);
    if (source.document.contents === null) {
      throw invalidSetting(path, 1, 'the file is empty', YAML_HINT);
    }
    return new YamlValue(source, source.document.contents, 'the file', 1);
  }

  invalid(problem: string, suggestion = ''): PgmusterError {
    return invalidSetting(
      this.source.path,
      this.line,
      `${this.name} ${problem}`,
      suggestion + YAML_HINT,
    );
  }

  /** The message leaves the value out, since it may hold a password. */
  as<T>(type: ValueType<T>): T {
    const text = isScalar(this.node) ? String(this.node.value) : undefined;
    if (text !== undefined) assertDecoded(text, this.source.path, this.line);

    const value = text === undefined ? undefined : parseSaved(type, text);
    if (value === undefined && text === '') {
      throw this.invalid(`has no value: give it ${type.expected}, or remove it`);
    }
    if (value === undefined) throw this.invalid(`must be ${type.expected}`);
    return value;
  }

  get isMap(): boolean {
    return isMap(this.node);
  }

  items(): YamlValue[] {
    if (!isSeq(this.node)) throw this.invalid('must be a list');
    return this.node.items.map(
      (item) => new YamlValue(this.source, item, `an item of ${this.name}`, this.lineOf(item)),
    );
  }

  entries(): Array<[string, YamlValue]> {
    if (!isMap(this.node)) throw this.invalid('must be a mapping of "key: value" lines');

    return this.node.items.map(({ key, value }) => {
      const name = isScalar(key) ? String(key.value) : '';
      return [name, new YamlValue(this.source, value, `"${name}"`, this.lineOf(key))];
    });
  }

  /** The entries of a mapping with fixed keys, which ignore letter case, "-" and "_". */
  fields<Key extends string>(keys: readonly Key[]): Fields<Key> {
    const found = new Map<Key, YamlValue>();

    for (const [typed, value] of this.entries()) {
      const key = keyMeant(keys, typed);
      if (key === undefined) {
        throw value.invalid(
          `is not a key of ${this.name}; its keys are ${keys.join(', ')}`,
          didYouMean(typed, keys),
        );
      }
      if (found.has(key)) throw value.invalid('is given twice');
      found.set(key, value);
    }

    const need = (key: Key): YamlValue => {
      const value = found.get(key);
      if (!value) throw this.invalid(`lacks "${key}"`);
      return value;
    };
    return { get: (key) => found.get(key), need };
  }

  private lineOf(node: unknown): number {
    const offset = (node as Node | null)?.range?.[0];
    return offset === undefined ? this.line : this.source.lines.linePos(offset).line;
  }
}

/** The one of `keys` that differs from `typed` only in letter case, "-" and "_". */
export function keyMeant<Key extends string>(keys: readonly Key[], typed: string): Key | undefined {
  const fold = (key: string): string => key.toLowerCase().replace(/[-_]/g, '');
  return keys.find((key) => fold(key) === fold(typed));
}

export interface Fields<Key> {
  get(key: Key): YamlValue | undefined;
  need(key: Key): YamlValue;
}
