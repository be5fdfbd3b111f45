import * as v from 'valibot';
import { expect, it } from 'vitest';

import type { Sighting } from '#catalog/journal';
import { DirectoryStore } from '#storage/directory/directory-store';

import { decodeDocument, encodeDocument } from '../document.js';
import { Repository } from '../repository.js';
import { CLUSTER, scratchDirectory, scratchRepository } from '../testing/scratch.js';

const PLACE = { host: 'db', pgdata: '/data' };

function sighting(at: number): Sighting {
  return { ...PLACE, kind: 'undo', timeline: 1, landing: null, known: 2, marks: [], at };
}

/** As a process that has read nothing yet. */
function reopen({ store, cipher }: Repository) {
  return new Repository(store, CLUSTER, cipher);
}

function note(repository: Repository, at: number) {
  return reopen(repository).journal.update(({ sightings }) => ({
    sightings: [...sightings, sighting(at)],
  }));
}

async function stateOf(repository: Repository) {
  const { sightings, damaged } = (await reopen(repository).records.load()).journal;
  return { times: sightings.map(({ at }) => at), damaged };
}

it.each([
  ['the latest revision', [2], { times: [1], damaged: [2] }],
  ['both revisions', [1, 2], { times: [], damaged: [1, 2] }],
  ['only the revision before', [1], { times: [1, 2], damaged: [] }],
])(
  'knows of damage to %s through later updates, until it is forgotten',
  async (_, rotten, state) => {
    const repository = await scratchRepository();
    expect(await stateOf(repository)).toEqual({ times: [], damaged: [] });
    for (const at of [1, 2]) await note(repository, at);
    for (const revision of rotten) {
      await repository.store.put(`catalog/journal.${revision}.json`, Buffer.alloc(0));
    }
    expect(await stateOf(repository)).toEqual(state);

    for (const at of [3, 4, 5]) await note(repository, at);
    const times = [...state.times, 3, 4, 5];
    expect(await stateOf(repository)).toEqual({ times, damaged: state.damaged });

    await repository.journal.forgetDamage(state.damaged);
    expect(await stateOf(repository)).toEqual({ times, damaged: [] });
  },
);

it('does not call a journal damaged for want of the passphrase', async () => {
  const store = new DirectoryStore(scratchDirectory());
  await note(await Repository.create(store, CLUSTER, 'a long enough passphrase'), 1);
  const sealed = new Repository(store, CLUSTER, undefined, true);
  expect((await sealed.records.load()).journal.damaged).toEqual([]);
});

it("keeps a newer version's entries and fields, in their places", async () => {
  const repository = await scratchRepository();
  const stored = {
    generations: [{ since: '0/10' }],
    sightings: [
      { kind: 'upgrade' },
      { ...sighting(1), by: 'agent', landing: { from: '0/10', to: null, exact: true } },
      { kind: 'clone', marks: 'of another shape' },
      { ...sighting(2), marks: [[1, '0/20']] },
    ],
    sources: [{ ...PLACE, walLink: null, standby: false, remote: true }],
    unlogged: [],
  };
  await repository.store.put('catalog/journal.1.json', encodeDocument(stored));

  for (const at of [3, 4]) await note(repository, at);
  expect(await stateOf(repository)).toEqual({ times: [1, 2, 3, 4], damaged: [] });
  const bytes = await repository.store.get('catalog/journal.3.json');
  expect(decodeDocument(bytes!, v.unknown(), 'journal')).toEqual({
    ...stored,
    sightings: [...stored.sightings, sighting(3), sighting(4)],
  });
});
