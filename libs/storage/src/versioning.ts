/** One write or delete of an object, in a bucket that keeps versions. */
export interface Change {
  readonly at: number;
  readonly isDeletion: boolean;
}

/** How a bucket treats the objects under a store's prefix. What the credentials may not ask is undefined. */
export interface BucketRules {
  readonly keepsVersions: boolean | undefined;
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

  /** Locks an object at least that long. False when it is absent. */
  extendLock(key: string, until: number): Promise<boolean>;

  /** The latest of them, newest first. Empty when the credentials may not ask. */
  changesOf(key: string): Promise<Change[]>;

  rules(): Promise<BucketRules>;
}
