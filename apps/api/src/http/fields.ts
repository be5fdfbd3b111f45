import { applyDecorators, type PipeTransform, type Type as Class } from '@nestjs/common';
import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { Transform, Type } from 'class-transformer';
import {
  ArrayMaxSize,
  IsArray,
  IsBoolean,
  IsIn,
  IsInt,
  IsObject,
  IsString,
  Matches,
  Max,
  MaxLength,
  Min,
  ValidateBy,
  ValidateNested,
} from 'class-validator';

import { isSelector } from '#common/selector';
import { DURATION_PATTERN } from '#common/units';
import { NAME_PATTERN, NAME_RULE } from '#workflows/names';

import { invalidRequest } from './problem.js';
import { Optional } from './validation.js';

export function Flag(description: string): PropertyDecorator {
  return applyDecorators(
    ApiPropertyOptional({ type: Boolean, description }),
    Optional(),
    IsBoolean(),
  );
}

export function Text(description: string): PropertyDecorator {
  return applyDecorators(
    ApiPropertyOptional({ type: String, description }),
    Optional(),
    IsString(),
    MaxLength(200),
  );
}

export function Texts(description: string): PropertyDecorator {
  return applyDecorators(
    ApiPropertyOptional({ type: [String], description }),
    Optional(),
    MaxLength(300, { each: true }),
    IsString({ each: true }),
    ArrayMaxSize(1000),
    IsArray(),
  );
}

export function Limit(description: string): PropertyDecorator {
  const documented = ApiPropertyOptional({ type: 'integer', minimum: 1, description });
  return applyDecorators(documented, Optional(), IsInt(), Min(1), Max(2 ** 31 - 1));
}

export function Satisfies(
  validate: (value: unknown) => boolean,
  expected: string,
): PropertyDecorator {
  return ValidateBy(
    { name: 'satisfies', validator: { validate } },
    { message: `$property must be ${expected}` },
  );
}

export function Name(description: string, { required = false } = {}): PropertyDecorator {
  return applyDecorators(
    ApiProperty({ type: String, description, required }),
    ...(required ? [] : [Optional()]),
    Matches(NAME_PATTERN, { message: `$property must be a name: ${NAME_RULE}` }),
  );
}

export function Choice(values: readonly string[], description?: string): PropertyDecorator {
  return applyDecorators(
    ApiPropertyOptional({ enum: values, description }),
    Optional(),
    IsIn(values),
  );
}

export function Duration(description: string): PropertyDecorator {
  return applyDecorators(
    ApiPropertyOptional({ type: String, description, example: '15m' }),
    Optional(),
    Matches(DURATION_PATTERN, {
      message: '$property must be a length of time, such as 90s, 15m, 6h or 2d',
    }),
  );
}

export const LABELS_SCHEMA = { type: 'object', additionalProperties: { type: 'string' } } as const;

export function Labels(description: string): PropertyDecorator {
  return applyDecorators(
    ApiPropertyOptional({ ...LABELS_SCHEMA, description }),
    // The transformer drops keys such as "toString", which would widen a selector.
    Transform(({ obj, key }: { obj: Record<string, unknown>; key: string }) => obj[key]),
    Optional(),
    Satisfies(isSelector, 'an object of up to 20 labels, such as {"env": "prod"}'),
  );
}

export function Nested(type: Class, description?: string): PropertyDecorator {
  return applyDecorators(
    ApiPropertyOptional({ type, description }),
    Optional(),
    ValidateNested(),
    IsObject(),
    Type(() => type),
  );
}

/** A class for a DTO to extend, with fields that are known only from a table. */
export function withFields<Fields>(
  fields: ReadonlyArray<readonly [string, PropertyDecorator]>,
): new () => Fields {
  class Declared {}
  for (const [name, decorate] of fields) decorate(Declared.prototype, name);
  return Declared as new () => Fields;
}

/** For a name in a path. */
export const NAME_PIPE: PipeTransform<string, string> = {
  transform(name) {
    if (NAME_PATTERN.test(name)) return name;
    throw invalidRequest(`a name has ${NAME_RULE}`);
  },
};
