/** The types at each path of a JSON value, such as `{ "$[].sizes.stored": "number" }`. A list's items share a path. */
export function shapeOf(value: unknown) {
  const types = new Map<string, Set<string>>();
  const visit = (path: string, part: unknown) => {
    const type = part === null ? 'null' : Array.isArray(part) ? 'array' : typeof part;
    types.set(path, (types.get(path) ?? new Set()).add(type));
    if (Array.isArray(part)) for (const item of part) visit(`${path}[]`, item);
    else if (type === 'object') {
      for (const [key, inner] of Object.entries(part!)) visit(`${path}.${key}`, inner);
    }
  };
  visit('$', value);
  return Object.fromEntries([...types].map(([path, seen]) => [path, [...seen].sort().join(' ')]));
}

/** What a program that was written for the shape `was` would miss in the shape `is`, or stumble over. */
export function lossesOf(was: Record<string, string>, is: Record<string, string>) {
  return Object.entries(was).flatMap(([path, types]) => {
    if (!(path in is)) return `${path} is gone`;
    const isKnown = is[path].split(' ').every((type) => types.split(' ').includes(type));
    return isKnown ? [] : `${path} was ${types}, and is ${is[path]}`;
  });
}
