/** The input is wrong, and trying again will not help. Commands exit with 2. */
export class InputError extends Error {}

/** The input is sound, but cannot be granted as things stand. Commands exit with 1. */
export class Refusal extends Error {}

export class NotFound extends Error {}

/** The request has no token that allows it. */
export class Denied extends Error {}

/** The request may work if it is tried again later. */
export class Unavailable extends Error {}

/** Nothing was done, because another allocator leads, or none. */
export class NotLeader extends Unavailable {
  constructor(
    message: string,
    readonly leader: string | undefined,
  ) {
    super(message);
  }
}

export type Path = readonly (string | number)[];

/** An input error at a place in a document, for whoever knows the document to put a line on. */
export class FieldError extends InputError {
  constructor(
    readonly path: Path,
    message: string,
  ) {
    super(message);
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function codeOf(error: unknown): unknown {
  return error instanceof Error && 'code' in error ? error.code : undefined;
}

/** For a look-up that only a bug in QShare can make fail. */
export function present<T>(value: T | undefined): T {
  if (value === undefined) throw new Error('internal error: a value is missing');
  return value;
}

/** Users' text in a message: quoted, on one line, and short. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text);
}
