/** What traffic with no reservation is owed on a link. */

interface LinkLoad {
  speedBps: number;
  systemBps: number;
  /** By tenants and services. */
  reservedBps: number;
}

/** Half of what they leave, unless control traffic needs some of that. */
export function bestEffortBpsOf({ speedBps, systemBps, reservedBps }: LinkLoad): number {
  const leftBps = speedBps - reservedBps;
  return Math.max(0, Math.floor(Math.min(leftBps / 2, leftBps - systemBps)));
}

/** Where next to nothing is left, best effort has this part of the system share, which control traffic never fills. */
export const LEAST_OF_SYSTEM_SHARE = 0.2;
