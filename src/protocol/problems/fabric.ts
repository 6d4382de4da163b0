import type { ProblemKind } from './kind.js';

/** The problems that the allocator finds, by code. */
export const FABRIC_PROBLEMS = {
  revision: { voids: 'certainty', cure: 'Install the same release of QShare on every machine.' },
  deposed: { voids: 'certainty', cure: 'Stop this allocator, or give it the same store as the other one.' },
  'switch-failing': { voids: 'certainty', cure: 'Run "qshare doctor" on that switch, and read the log of its agent.' },
  'switch-warning': { voids: 'nothing', cure: 'Do as the message says.' },
} as const satisfies Record<string, ProblemKind>;
