import { destination, pino, stdTimeFunctions, type Logger } from 'pino';

export type { Logger };

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const;

/** JSON lines on standard error. */
export function createLogger(name: string, level: string): Logger {
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino(
    { level, base: { name }, formatters, timestamp: stdTimeFunctions.isoTime },
    destination({ dest: 2, sync: true }),
  );
}

/** Logs each problem once, when it appears. Returns `now`, to be kept as the next `before`. */
export function logNewProblems(log: Logger, before: string[], now: string[]): string[] {
  for (const problem of now) if (!before.includes(problem)) log.error(problem);
  return now;
}
