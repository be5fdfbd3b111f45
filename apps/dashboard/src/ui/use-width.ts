import { useCallback, useState, type RefCallback } from 'react';

/** The width of the element that gets the ref, in pixels. 0 until it is known. */
export function useWidth(): [RefCallback<HTMLElement>, number] {
  const [width, setWidth] = useState(0);
  const ref = useCallback((element: HTMLElement) => {
    // A moment without any width must not take the drawing away, with a dialog that it has opened.
    const observer = new ResizeObserver(() => setWidth((known) => element.clientWidth || known));
    observer.observe(element);
    return () => observer.disconnect();
  }, []);
  return [ref, width];
}
