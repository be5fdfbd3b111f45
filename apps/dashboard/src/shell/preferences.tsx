import { createContext, use, useLayoutEffect, useState, type ReactNode } from 'react';

import type { Zone } from '../time';

export interface Preferences {
  readonly theme: 'system' | 'light' | 'dark';
  readonly zone: Zone;
}

const Context = createContext<[Preferences, (change: Partial<Preferences>) => void] | null>(null);

function stored(): Preferences {
  const theme = localStorage.getItem('theme');
  const zone = localStorage.getItem('zone');
  return {
    theme: theme === 'light' || theme === 'dark' ? theme : 'system',
    zone: zone === 'utc' ? zone : 'local',
  };
}

export function PreferencesProvider({ children }: { children: ReactNode }): ReactNode {
  const [preferences, setPreferences] = useState(stored);
  useLayoutEffect(
    () => void (document.documentElement.dataset['theme'] = preferences.theme),
    [preferences.theme],
  );

  const change = (values: Partial<Preferences>): void => {
    for (const [name, value] of Object.entries(values)) localStorage.setItem(name, value);
    setPreferences(stored());
  };
  return <Context value={[preferences, change]}>{children}</Context>;
}

export function usePreferences(): [Preferences, (change: Partial<Preferences>) => void] {
  return use(Context)!;
}

export function useZone(): Zone {
  return usePreferences()[0].zone;
}
