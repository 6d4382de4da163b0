/** Gives a function that works a value out again only when one of its inputs is another. `workOut` gets the last value. */
export function remembered<T>(inputsOf: () => unknown[], workOut: (last: T | undefined) => T): () => T {
  let last: { inputs: unknown[]; value: T } | undefined;
  return () => {
    const inputs = inputsOf();
    if (!last?.inputs.every((input, i) => input === inputs[i])) last = { inputs, value: workOut(last?.value) };
    return last.value;
  };
}
