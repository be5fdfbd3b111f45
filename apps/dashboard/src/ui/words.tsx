import { Fragment, createContext, use, type ReactNode } from 'react';

import { inPageTerms } from '../page-terms';
import { ControlLink } from './control-link';
import { Time } from './values';

/** The cluster that a page is about, where its address does not say. */
export const AboutCluster = createContext<string | undefined>(undefined);

/** Text of the API or an agent, with its times in the reader's zone and its requests as links. */
export function Words({ of: text }: { of: string }): ReactNode {
  const cluster = use(AboutCluster) ?? /^\/clusters\/([^/]+)/.exec(location.pathname)?.[1];
  return inPageTerms(text, PAGE_TERMS, cluster).map((part, i) => (
    <Fragment key={i}>
      {typeof part === 'string' ? (
        part
      ) : 'time' in part ? (
        <Time at={part.time} />
      ) : 'code' in part ? (
        <code>{part.code}</code>
      ) : (
        <ControlLink {...part} />
      )}
    </Fragment>
  ));
}
