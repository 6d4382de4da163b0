import * as z from 'zod';

/** The epoch grows with each allocator that takes the store, and the serial with each change. */
export const generationSchema = z.object({ epoch: z.int().min(0), serial: z.int().min(0) });
export type Generation = z.infer<typeof generationSchema>;

export function compareGenerations(a: Generation, b: Generation): number {
  return a.epoch - b.epoch || a.serial - b.serial;
}

/** Whether an agent that has `held` takes `offered`. This is what fences off a late message, and a deposed leader. */
export const supersedes = (offered: Generation, held: Generation | undefined) =>
  !held || compareGenerations(offered, held) > 0;

export const DEPOSED = 'refused a command from an allocator that a later one has replaced';
