import type { ReactNode } from 'react';

import type { Schemas } from '../../api/client';
import { sentence } from '../../format';
import { Words } from '../../ui/words';

/** What a restore has left that has failed or was cancelled. */
export function WhatIsLeft({ left }: { left: Schemas['LeftDto'] }): ReactNode {
  return (
    <div className={`note ${left.isHarmless ? 'ok' : 'critical'}`}>
      <p className="verdict">
        <Words of={sentence(`when it ended, ${left.message}`)} />
      </p>
      <p>
        <Words of={left.hint} />
      </p>
    </div>
  );
}
