import { constants } from 'node:os';

export class Interrupted extends Error {
  readonly status: number;

  constructor(signal: NodeJS.Signals) {
    super(`interrupted by ${signal}`);
    this.status = 128 + constants.signals[signal];
  }
}

export function onInterrupt(handle: (reason: Interrupted) => void): void {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const)
    process.once(signal, () => handle(new Interrupted(signal)));
}

export function interruptSignal(): AbortSignal {
  const controller = new AbortController();
  onInterrupt((reason) => controller.abort(reason));
  return controller.signal;
}
