// Judges Vitest's JSON report. A skipped test means that an optional part was not found, which CI
// must not pass over. Tests may skip only in the files named after the report.
import { readFileSync } from 'node:fs';

const [path, ...maySkip] = process.argv.slice(2);
const report = JSON.parse(readFileSync(path, 'utf8'));

const skipped = report.testResults.flatMap(({ name: file, assertionResults }) =>
  assertionResults
    .filter(({ status }) => status !== 'passed' && status !== 'failed')
    .map(({ fullName }) => ({ file, fullName })),
);
const missed = skipped.filter(({ file }) => !maySkip.some((name) => file.endsWith(`/${name}`)));

for (const { file, fullName } of missed) console.error(`Must not be skipped: ${file}: ${fullName}`);
const { numPassedTests: passed, numFailedTests: failed } = report;
console.log(`${passed} passed, ${failed} failed, ${skipped.length} skipped`);
process.exitCode = passed > 0 && failed === 0 && missed.length === 0 ? 0 : 1;
