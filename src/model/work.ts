/** Long work that yields wherever it could pause. A daemon may run other work then, and anyone else runs straight on. */
export type Work<T> = Generator<void, T, void>;

export function* mapping<T, R>(items: Iterable<T>, map: (item: T) => R): Work<R[]> {
  const results: R[] = [];
  for (const item of items) {
    results.push(map(item));
    yield;
  }
  return results;
}

export function asWork<A, R>(act: (argument: A) => R): (argument: A) => Work<R> {
  return function* (argument) {
    yield;
    return act(argument);
  };
}

export function atOnce<T>(work: Work<T>): T {
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
  }
}
