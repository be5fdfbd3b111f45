import { useState } from 'react';
import { useLocation, useNavigate } from 'react-router';

/** A value that lives in the address, so that a link brings it along. Typing does not wait for the router. */
export function useParameter(name: string): [string, (value: string) => void] {
  const navigate = useNavigate();
  const inAddress = new URLSearchParams(useLocation().search).get(name) ?? '';
  const [[value, since], setValue] = useState([inAddress, inAddress]);
  if (since !== inAddress) {
    setValue([new URLSearchParams(location.search).get(name) ?? '', inAddress]);
  }

  const change = (next: string): void => {
    const search = new URLSearchParams(location.search);
    if (next === '') search.delete(name);
    else search.set(name, next);
    history.replaceState(history.state, '', `${location.pathname}?${search.toString()}`);
    setValue([next, since]);
    void navigate({ search: search.toString() }, { replace: true, preventScrollReset: true });
  };
  return [value, change];
}
