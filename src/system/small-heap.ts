import { setFlagsFromString } from 'node:v8';

/**
 * V8's defaults suit a server that has a machine to itself, and would cost the agent 45 MB more: a young generation that
 * grows to 32 MB, an old one that is collected late, and an optimising compiler for code that mostly sleeps.
 */
export function keepHeapSmall(): void {
  for (const flag of ['--semi-space-growth-factor=1', '--optimize-for-size', '--no-opt', '--no-flush-bytecode'])
    setFlagsFromString(flag);
}

let isFast = false;

/** For an agent that has turned out to be busy, and would spend a fifth of its time collecting garbage. */
export function favourSpeed(): void {
  if (isFast) return;
  isFast = true;
  for (const flag of ['--semi-space-growth-factor=2', '--no-optimize-for-size', '--always-sparkplug', '--opt'])
    setFlagsFromString(flag);
}
