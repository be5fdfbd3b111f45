import type { RequestHandler } from 'express';
import helmet from 'helmet';

function allowing(styleSrc: string[]): RequestHandler {
  const self = ["'self'"];
  const none = ["'none'"];
  return helmet({
    contentSecurityPolicy: {
      useDefaults: false,
      directives: {
        defaultSrc: self,
        styleSrc,
        imgSrc: [...self, 'data:'],
        objectSrc: none,
        baseUri: self,
        formAction: self,
        frameAncestors: none,
      },
    },
    // A browser then names our origin in each write.
    referrerPolicy: { policy: 'same-origin' },
    // This header would force HTTPS on every other service with the same host name.
    strictTransportSecurity: false,
  });
}

/** No page loads anything from another host, or runs a script that is not one of our files. */
export function securityHeaders(): RequestHandler {
  const ours = allowing(["'self'"]);
  const borrowed = allowing(["'self'", "'unsafe-inline'"]);
  return (request, response, next) =>
    (/^\/(docs|queues)\b/.test(request.path) ? borrowed : ours)(request, response, next);
}
