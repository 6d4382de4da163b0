import type { ProblemKind } from './kind.js';

/** The problems that a host's agent reports, by code. */
export const HOST_PROBLEMS = {
  failing: { voids: 'guarantee', cure: 'Run "qshare doctor" on that host, and read the log of its agent.' },
  warning: { voids: 'nothing', cure: 'Run "qshare doctor" on that host.' },
} as const satisfies Record<string, ProblemKind>;
