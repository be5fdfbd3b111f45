import { ValidationPipe, type ValidationError } from '@nestjs/common';
import { ValidateIf } from 'class-validator';
import type { NextFunction, Request, Response } from 'express';

import { invalidRequest } from './problem.js';

const MAX_DEPTH = 8;

/** Unlike `IsOptional`, this does not let null through. */
export function Optional(): PropertyDecorator {
  return ValidateIf((_, value) => value !== undefined);
}

/** An unknown field is refused: a misspelt "dryRun" must not become a real restore. */
export function validationPipe(): ValidationPipe {
  return new ValidationPipe({
    transform: true,
    whitelist: true,
    forbidNonWhitelisted: true,
    stopAtFirstError: true,
    exceptionFactory(errors) {
      const problems = errors.flatMap((error) => problemsOf(error, '')).slice(0, 20);
      return invalidRequest(
        problems.map(([, text]) => text).join('; '),
        Object.fromEntries(problems),
      );
    },
  });
}

function problemsOf(error: ValidationError, prefix: string): Array<[field: string, text: string]> {
  const field = prefix + error.property;
  const own = Object.entries(error.constraints ?? {}).map(([rule, text]): [string, string] => [
    field,
    rule === 'whitelistValidation'
      ? `there is no field "${field}"`
      : text.replace(error.property, field),
  ]);
  return [...own, ...(error.children ?? []).flatMap((child) => problemsOf(child, `${field}.`))];
}

/** A body that is not read as a JSON object must not pass for an empty one. */
export function requireJsonObject(request: Request, _: Response, next: NextFunction): void {
  const body: unknown = request.body;
  if (Array.isArray(body)) throw invalidRequest('the body must be a JSON object');
  if (nestsDeeperThan(body, MAX_DEPTH)) throw invalidRequest('the body nests too deeply');
  next();
}

function nestsDeeperThan(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return depth === 0 || Object.values(value).some((inner) => nestsDeeperThan(inner, depth - 1));
}
