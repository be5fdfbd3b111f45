/** One write or delete of an object, in a bucket that keeps versions. */
export interface Change {
  readonly at: number;
  readonly isDeletion: boolean;
}

/** How a bucket treats the objects under a store's prefix. What the credentials may not ask is undefined. */
export interface BucketRules {
  /** While it is suspended, the earlier versions stay, and no new ones are kept. */
  readonly versioning: 'enabled' | 'suspended' | 'off' | undefined;
  readonly locks: boolean | undefined;
  /** It locks every new object, asked or not. */
  readonly locksByDefault: boolean;
  readonly lifecycle: Lifecycle | undefined;
}

export interface Lifecycle {
  /** The rules that remove current objects, or move them to where they cannot be read at once. */
  readonly harmful: ReadonlyArray<{
    readonly id: string;
    readonly prefix: string;
    readonly effect: string;
  }>;
  /** The rules that move old versions to where they cannot be read at once. */
  readonly archiving: ReadonlyArray<{ readonly id: string; readonly effect: string }>;
  /** How many days after its deletion an object's bytes go. Null for never. */
  readonly oldVersionDays: number | null;
}

/** A store's old versions and Object Lock. */
export interface Versioning {
  /** The moment at which the store is read, if that is not the present. Nothing can then be written. */
  readonly asOf: number | undefined;

  /** From now on, a new object is locked until the time that this gives for its key. */
  lockNew(until: (key: string) => Promise<number | undefined>): void;

  /** Undefined for an object that is absent or has no lock. */
  lockedUntil(key: string): Promise<number | undefined>;

  /** Locks an object, or an old version of it, at least that long. False when it is absent. */
  extendLock(key: string, until: number, version?: string): Promise<boolean>;

  /** The ids of the versions under a prefix that a delete or a later write hides, by key. Undefined when the credentials may not ask. */
  oldVersions(prefix: string): Promise<Map<string, string[]> | undefined>;

  /** The latest of them, newest first. Empty when the credentials may not ask. */
  changesOf(key: string): Promise<Change[]>;

  rules(): Promise<BucketRules>;
}
