/** The options of one kind of address, each with the values that it takes. */
export type AddressOptions = Readonly<Record<string, RegExp>>;

/** No login and no token: an address is printed, and written into PostgreSQL's settings. */
export const ENDPOINT = /^https?:\/\/([\w.-]+|\[[\da-f:]+\])(:\d{1,5})?(\/[\w./-]*)?$/i;
export const ABSOLUTE_PATH = /^\/[^\p{Cc}&%+#]+$/u;

/** Reads `OPTION=VALUE&…`. Undefined if one is unknown, or has a value that it does not take. */
export function parseOptions(
  query: string,
  known: AddressOptions,
): Record<string, string> | undefined {
  const options = [...new URLSearchParams(query)];
  const isSound = options.every(
    ([name, text]) => Object.hasOwn(known, name) && known[name]!.test(text),
  );
  return isSound ? Object.fromEntries(options) : undefined;
}

/** `root` is the scheme with the bucket's name, such as "s3://backups". */
export function formatAddress(
  root: string,
  location: { readonly prefix: string },
  known: AddressOptions,
): string {
  const values = new Map<string, unknown>(Object.entries(location));
  const query = Object.keys(known)
    .filter((name) => values.get(name) !== undefined)
    .map((name) => `${name}=${String(values.get(name))}`)
    .join('&');
  return `${root}/${location.prefix}`.slice(0, -1) + (query && `?${query}`);
}
