/**
 * Has a double click on a button count once. By its second click the first may be done, so that the
 * same button acts again, or another button has taken its place.
 */
export function ignoreSecondClicks(): void {
  const ignore = (event: MouseEvent): void => {
    const isOnButton = event.target instanceof Element && event.target.closest('button') !== null;
    if (event.detail < 2 || !isOnButton) return;
    event.preventDefault();
    event.stopPropagation();
  };
  document.addEventListener('click', ignore, { capture: true });
}
