import { useMutation } from '@tanstack/react-query';
import { useEffect, useRef, type ReactNode } from 'react';
import { Link, NavLink, Outlet, ScrollRestoration, useLocation } from 'react-router';

import { api, bodyOf } from '../api/client';
import { forgetSession } from '../api/queries';
import { zoneName, type Zone } from '../time';
import { useControlFocus } from '../ui/control-link';
import { Failure } from '../ui/states';
import { Identity } from './identity';
import { usePreferences, type Preferences } from './preferences';
import { useMay } from './session';

export function Shell(): ReactNode {
  const isFleetAdmin = useMay('fleet admin');
  const [{ theme, zone }, change] = usePreferences();
  const signOut = useMutation({
    mutationFn: () => bodyOf(api.DELETE('/v1/session')),
    onSuccess: forgetSession,
  });

  // The keyboard goes on from the new page, as it would after a real load.
  const { pathname } = useLocation();
  const main = useRef<HTMLElement>(null);
  const shown = useRef(pathname);
  useEffect(() => {
    if (shown.current !== pathname) main.current?.focus({ preventScroll: true });
    shown.current = pathname;
  }, [main, shown, pathname]);
  useControlFocus();

  return (
    <>
      <a className="skip" href="#main">
        Skip to the page
      </a>
      <header className="top">
        <Link to="/" className="brand">
          pgmuster
        </Link>
        <nav aria-label="Pages">
          <NavLink to="/" end>
            Fleet
          </NavLink>
          <NavLink to="/workflows">Workflows</NavLink>
          <NavLink to="/reports">Reports</NavLink>
          <NavLink to="/policies">Policies</NavLink>
          <NavLink to="/agents">Agents</NavLink>
          {isFleetAdmin && <NavLink to="/alerts">Alerts</NavLink>}
          {isFleetAdmin && <NavLink to="/access">Access</NavLink>}
          {isFleetAdmin && <a href="/queues">Queues</a>}
        </nav>
        <div className="settings">
          <select
            aria-label="Time zone"
            value={zoneName('local') === 'UTC' ? 'utc' : zone}
            onChange={({ target }) => change({ zone: target.value as Zone })}
          >
            {zoneName('local') !== 'UTC' && <option value="local">{zoneName('local')}</option>}
            <option value="utc">UTC</option>
          </select>
          <select
            aria-label="Theme"
            value={theme}
            onChange={({ target }) => change({ theme: target.value as Preferences['theme'] })}
          >
            <option value="system">Auto</option>
            <option value="light">Light</option>
            <option value="dark">Dark</option>
          </select>
          <Identity />
          <button onClick={() => signOut.mutate()}>Sign out</button>
        </div>
      </header>
      <main id="main" ref={main} tabIndex={-1}>
        <Failure error={signOut.error} />
        <Outlet />
      </main>
      <ScrollRestoration />
    </>
  );
}
