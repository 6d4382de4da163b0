/**
 * Long work, which yields wherever it could pause. The allocator runs it with `inSlices`, and so answers meanwhile. `plan`
 * and the simulator run the same work with `atOnce`. Nothing happens until one of those runs it.
 */
export type Work<T> = Generator<void, T, void>;

export function* mapping<T, R>(items: Iterable<T>, map: (item: T) => R): Work<R[]> {
  const results: R[] = [];
  for (const item of items) {
    results.push(map(item));
    yield;
  }
  return results;
}

export function atOnce<T>(work: Work<T>): T {
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
  }
}
