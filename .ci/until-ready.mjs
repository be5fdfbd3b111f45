// Runs "npm start" as a person does: at a terminal, until it prints the dashboard's link. Then it
// asks that server for the clusters, presses Ctrl-C, and expects the server to be gone.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';

const PATIENCE = 15 * 60_000;

const command = process.argv.slice(2).join(' ');
const terminal = spawn('script', ['--quiet', '--return', '--command', command, '/dev/null'], {
  stdio: ['pipe', 'pipe', 'inherit'],
  timeout: PATIENCE,
});
const closed = once(terminal, 'close');

let output = '';
const isReady = new Promise((resolve) => {
  terminal.stdout.setEncoding('utf8').on('data', (text) => {
    process.stdout.write(text);
    output += text;
    if (output.includes('Ctrl-C stops everything')) resolve(true);
  });
  void closed.then(() => resolve(false));
});
assert(await isReady, `"${command}" ended before it was ready`);

const [, url, token] = /(http:\S+)\/#token=(\S+)/.exec(output);
const ask = (path) => fetch(url + path, { headers: { authorization: `Bearer ${token}` } });
try {
  assert.match(await (await ask('/')).text(), /<script/);
  const { items } = await (await ask('/v1/clusters')).json();
  assert(items.length > 0, 'the API knows no cluster');
} finally {
  terminal.stdin.write('\x03');
  await closed;
}
assert(!terminal.killed, 'Ctrl-C did not end it');
await assert.rejects(ask('/'), 'the API still answers after Ctrl-C');
console.log(`\n"${command}" got ready and stopped again, as user ${process.getuid()}.`);
