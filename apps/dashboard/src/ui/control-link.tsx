import { useEffect, type ReactNode } from 'react';
import { Link, useInRouterContext, useLocation } from 'react-router';

import type { Control } from '../page-terms';

/** A control may appear only when its page has loaded what it shows. */
const PATIENCE = 10_000;

/** Leads to a control's page, and puts the focus on the control. */
export function ControlLink({ label, page }: Control): ReactNode {
  const isInShell = useInRouterContext();
  if (page === undefined || !isInShell) return `“${label}”`;
  const isHere = page === location.pathname;
  return (
    <Link
      className="to-control"
      to={isHere ? page + location.search : page}
      state={{ control: label }}
      replace={isHere}
      preventScrollReset={isHere}
    >
      {label}
    </Link>
  );
}

/** For the shell: finds the control that a `ControlLink` has led to. */
export function useControlFocus(): void {
  const { key, state } = useLocation() as { key: string; state: { control?: string } | null };
  const label = state?.control;
  useEffect(() => {
    if (label === undefined) return undefined;
    const look = (): void => {
      const all = document.querySelectorAll<HTMLElement>(
        'main :is(button, a:not(.to-control), h2, summary)',
      );
      const control = [...all].find(({ textContent }) => textContent.trim() === label);
      if (!control) return;
      stop();
      if (control.tabIndex < 0) control.tabIndex = -1;
      control.scrollIntoView({ block: 'center' });
      control.focus({ preventScroll: true, focusVisible: true } as FocusOptions);
    };
    const looking = setInterval(look, 100);
    const givingUp = setTimeout(() => stop(), PATIENCE);
    const stop = (): void => {
      clearInterval(looking);
      clearTimeout(givingUp);
    };
    return stop;
  }, [key, label]);
}
