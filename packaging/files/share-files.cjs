// share-files OLD NEW: replaces each file of the build OLD that is the same in NEW with a hard link,
// so that a kept build takes only the room of what has changed. A reader of OLD notices nothing.
const { linkSync, lstatSync, readFileSync, readdirSync, renameSync } = require('node:fs');
const path = require('node:path');

const [older, newer] = process.argv.slice(2);

for (const file of readdirSync(older, { recursive: true })) {
  const [from, to] = [path.join(newer, file), path.join(older, file)];
  const [a, b] = [from, to].map((one) => lstatSync(one, { throwIfNoEntry: false }));
  const maySave = a?.isFile() && a.ino !== b.ino && a.mode === b.mode && a.size === b.size;
  if (maySave && readFileSync(from).equals(readFileSync(to))) {
    linkSync(from, `${to}.shared`);
    renameSync(`${to}.shared`, to);
  }
}
