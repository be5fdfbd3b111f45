import { useState } from 'react';

import { useZone } from '../shell/preferences';
import { inOtherZone } from '../time';

/** The text of a field for a time. When the reader changes the zone, the text changes and the moment stays. */
export function useTypedMoment(initial = ''): [string, (text: string) => void] {
  const zone = useZone();
  const [typed, setTyped] = useState({ text: initial, zone });
  const text = typed.zone === zone ? typed.text : inOtherZone(typed.text, typed.zone, zone);
  return [text, (next) => setTyped({ text: next, zone })];
}
