import { expect, it } from 'vitest';

import { recogniseArchiver, type Archiver } from './archiver.js';

const NOTHING = { pushes: false, directory: undefined, other: undefined, bypassesUs: false };
const alone = (other: string) => ({ other, bypassesUs: true });
const unknown = { other: 'another program' };
const PUSH = '/usr/bin/pgmuster archive-push -B /b %p';

it.each<[string, Partial<Archiver>]>([
  ['', {}],
  ['/bin/true', {}],
  ['cd .', {}],
  ['exit 0 # pgbackrest archive-push %p', {}],
  [`env AWS_PROFILE=x ${PUSH}`, { pushes: true }],
  [`sleep 1; ${PUSH} && logger done`, { pushes: true }],
  ['pgmuster archive-push -B /srv/pgbackrest %p', { pushes: true }],
  ['test ! -f /a/%f && cp %p /a/%f', { directory: '/a' }],
  ['cp %p /a/%f.tmp && mv /a/%f.tmp /a/%f', { directory: '/a' }],
  ['pgbackrest --stanza=main archive-push %p', alone('pgBackRest')],
  ['/usr/bin/pgbackrest --stanza=pgmuster archive-push "%p"', alone('pgBackRest')],
  ['barman-wal-archive backup main %p', alone('Barman')],
  ['barman-cloud-wal-archive s3://bucket main %p', alone('Barman')],
  ['rsync -a %p barman@backup:/srv/main/incoming/%f', alone('Barman')],
  ['cp %p /var/lib/barman/main/incoming/%f', alone('Barman')],
  ['envdir /etc/wal-g.d/env /usr/local/bin/wal-g wal-push %p', alone('WAL-G')],
  [`bash -c '. /etc/secrets; wal-g wal-push %p'`, alone('WAL-G')],
  ['wal-g wal-push %p && also.sh %p', { other: 'WAL-G' }],
  [`${PUSH} && /bin/sh -c 'wal-g wal-push %p'`, { pushes: true, other: 'WAL-G' }],
  [`cp %p /a/%f && wal-g wal-push %p`, { directory: '/a', other: 'WAL-G' }],
  [`${PUSH} && aws s3 cp %p s3://bucket/%f`, { pushes: true, ...unknown }],
  ['/usr/local/bin/archive.sh %p %f', unknown],
  ['/usr/local/bin/archive-all', unknown],
  ['curl -T %p https://me:secret@host/%f', unknown],
  ['test ! -f /a/%f.gz && gzip < %p > /a/%f.gz', unknown],
  ['zstd -c %p | tee /a/%f', unknown],
  ['ssh host test ! -f /a/%f && scp %p host:/a/%f', unknown],
])('recognises "%s"', (command, expected) => {
  expect(recogniseArchiver({ command, library: '' })).toEqual({ ...NOTHING, ...expected });
});

it('knows that a library takes the place of the command', () => {
  expect(recogniseArchiver({ command: PUSH, library: '$libdir/basic_archive' })).toEqual({
    ...NOTHING,
    other: 'the archive_library "basic_archive"',
  });
});
