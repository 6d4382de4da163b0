/** Long work that yields wherever it could pause. A daemon may run other work then, and anyone else runs straight on. */
export type Work<T> = Generator<void, T, void>;

export function atOnce<T>(work: Work<T>): T {
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
  }
}
