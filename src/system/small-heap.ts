import { setFlagsFromString } from 'node:v8';

/**
 * V8's defaults suit a server that has a machine to itself, and would cost the agent 45 MB more: a young generation that
 * grows to 32 MB, an old one that is collected late, and an optimising compiler for code that mostly sleeps.
 */
export function keepHeapSmall(): void {
  for (const flag of ['--semi-space-growth-factor=1', '--optimize-for-size', '--no-opt', '--no-flush-bytecode'])
    setFlagsFromString(flag);
}
