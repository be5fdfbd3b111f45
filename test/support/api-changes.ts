/** The ways in which an OpenAPI document would break a client of an earlier one. */
export function breakingChanges(before, after) {
  const found: string[] = [];

  const resolve = (document, schema = {} as Record<string, never>) => {
    const { $ref, allOf = [], ...own } = schema as Record<string, never>;
    const named = $ref && document.components.schemas[String($ref).split('/').at(-1)!];
    const parts = [...(named ? [named] : []), ...allOf];
    return Object.assign({}, ...parts.map((part) => resolve(document, part)), own);
  };

  /** A request's schema may only accept more, and a reply's may only gain properties and names. */
  const compare = (place: string, isRequest: boolean, oldSchema, newSchema) => {
    const [was, is] = [resolve(before, oldSchema), resolve(after, newSchema)];
    const expect = (holds: unknown, problem: string) => holds || found.push(`${place}: ${problem}`);
    const [wide, narrow] = isRequest ? [is, was] : [was, is];

    expect(was.type === is.type && was.format === is.format, 'another type');
    expect(wide.nullable || !narrow.nullable, 'null is treated otherwise');
    for (const name of wide.required ?? []) {
      expect(
        narrow.required?.includes(name),
        `${name} is ${isRequest ? 'now' : 'no longer'} required`,
      );
    }
    if (is.enum) {
      expect(!isRequest || was.enum, 'only some values are taken');
      for (const value of was.enum ?? []) expect(is.enum.includes(value), `${value} is gone`);
    }
    if (isRequest) {
      for (const limit of ['maximum', 'maxLength', 'maxItems']) {
        expect((is[limit] ?? Infinity) >= (was[limit] ?? Infinity), `a lower ${limit}`);
      }
      for (const limit of ['minimum', 'minLength', 'minItems']) {
        expect((is[limit] ?? -Infinity) <= (was[limit] ?? -Infinity), `a higher ${limit}`);
      }
      expect([undefined, was.pattern].includes(is.pattern), 'another pattern');
      expect([undefined, is.default].includes(was.default), 'another default');
    }

    const parts = (schema) => ({
      ...schema.properties,
      ...(schema.items && { '[]': schema.items }),
      ...(typeof schema.additionalProperties === 'object' && { '*': schema.additionalProperties }),
      ...Object.fromEntries((schema.oneOf ?? []).map((choice, i) => [`choice ${i}`, choice])),
    });
    for (const [name, part] of Object.entries(parts(was))) {
      if (name in parts(is)) compare(`${place}.${name}`, isRequest, part, parts(is)[name]);
      else found.push(`${place}: ${name} is gone`);
    }
  };

  /** An operation's input as one schema, and its replies as another. */
  const asObject = (entries: Array<[string, unknown, boolean?]>) => ({
    properties: Object.fromEntries(entries),
    required: entries.filter((entry) => entry[2]).map(([name]) => name),
  });
  const bodies = (content = {}) =>
    asObject(Object.entries<never>(content).map(([type, { schema }]) => [type, schema]));
  const requestOf = ({ parameters = [], requestBody }) =>
    asObject([
      ...parameters.map(({ name, in: place, schema, required }) => [
        [place, name].join(' '),
        schema,
        required,
      ]),
      ...(requestBody ? [['body', bodies(requestBody.content), requestBody.required]] : []),
    ] as never);
  const repliesOf = ({ responses }) =>
    asObject(
      Object.entries<never>(responses).map(([status, { content }]) => [status, bodies(content)]),
    );

  for (const [path, methods] of Object.entries<object>(before.paths)) {
    for (const [method, was] of Object.entries(methods)) {
      const [place, is] = [`${method} ${path}`, after.paths[path]?.[method]];
      if (!is) {
        found.push(`${place} is gone`);
        continue;
      }
      if (is.security?.length && !was.security?.length) found.push(`${place} now needs a token`);
      compare(`${place} request`, true, requestOf(was), requestOf(is));
      compare(`${place} reply`, false, repliesOf(was), repliesOf(is));
    }
  }
  return found;
}
