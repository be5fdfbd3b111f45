import { basename, dirname } from 'node:path';

import { isWithin } from '#common/files';
import { isDrillName } from '#engine/drill/scratch';

/** A directory that has a use on the agent's host. Its path has no links in it. */
export interface Place {
  readonly path: string;
  readonly use: 'restore root' | 'scratch' | 'state' | 'copy' | 'named copy';
}

const USES: Readonly<Record<Place['use'], string>> = {
  'restore root': "one of the agent's restore roots",
  scratch: "the agent's scratch space",
  state: "the agent's own records",
  copy: 'another copy',
  'named copy': "the directory of a copy in the agent's file",
};

/**
 * Why a copy cannot have this directory, or undefined if it can. A copy's directory is emptied when
 * it is restored and deleted when it is removed, so nothing else may need it or anything in it.
 */
export function objectionToCopy(path: string, places: readonly Place[]): string | undefined {
  for (const place of places) {
    if (place.path === path) {
      // A restore may replace an earlier copy, once that is confirmed.
      if (place.use !== 'copy') return `it is ${USES[place.use]}`;
    } else if (isWithin(path, place.path)) {
      return `it holds "${place.path}", ${USES[place.use]}`;
    } else if ((place.use === 'copy' || place.use === 'named copy') && isWithin(place.path, path)) {
      return `it lies in "${place.path}", ${USES[place.use]}`;
    }
  }
  return isInDrill(path) ? 'the agent gives such names to its drills, and deletes them' : undefined;
}

function isInDrill(path: string): boolean {
  return isDrillName(basename(path)) || (dirname(path) !== path && isInDrill(dirname(path)));
}
