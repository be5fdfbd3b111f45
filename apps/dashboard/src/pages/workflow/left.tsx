import type { ReactNode } from 'react';

import type { Schemas } from '../../api/client';
import { sentence } from '../../format';

/** The API's hint names requests, and this page has a button for each. */
export function inPageTerms(hint: string): string {
  return hint
    .replace(/POST \S+\/retry(?: with `confirm` "[^"]*")?/g, 'Retry')
    .replace(/POST \S+ with `undo`/g, 'Undo')
    .replace(', and with `start` starts it', '')
    .replace(/GET \/v1\/clusters\/\S+/g, "The cluster's page");
}

/** What a restore has left that has failed or was cancelled. */
export function WhatIsLeft({ left }: { left: Schemas['LeftDto'] }): ReactNode {
  return (
    <div className={`note ${left.isHarmless ? 'ok' : 'critical'}`}>
      <p className="verdict">{sentence(`when it ended, ${left.message}`)}</p>
      <p>{inPageTerms(left.hint)}</p>
    </div>
  );
}
