const MAX_BYTES = 63;

/** `wanted`, or else the first of `wanted_2`, `wanted_3` and so on that is not taken. */
export function freeSchemaName(wanted: string, taken: readonly string[]): string {
  let name = wanted;
  for (let number = 2; taken.includes(name); number++) {
    const stem = Array.from(wanted);
    while (new TextEncoder().encode(`${stem.join('')}_${number}`).length > MAX_BYTES) stem.pop();
    name = `${stem.join('')}_${number}`;
  }
  return name;
}
