import { fstatSync } from 'node:fs';
import { destination, pino, stdTimeFunctions, type Logger } from 'pino';
import { RateLimit } from './rate-limit.js';

export type { Logger };

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const;

const PRIORITIES: Partial<Record<string, number>> = { error: 3, warn: 4, info: 6, debug: 7 };

function isJournal(): boolean {
  const { dev, ino } = fstatSync(2);
  return process.env.JOURNAL_STREAM === `${dev}:${ino}`;
}

/** JSON lines on standard error. For journald, each starts with its priority. */
export function createLogger(name: string, level: string): Logger {
  const formatters = { level: (label: string) => ({ level: label }) };
  const streamWrite = (line: string) => `<${PRIORITIES[/"level":"(\w+)"/.exec(line)?.[1] ?? ''] ?? 6}>${line}`;
  return pino(
    {
      level,
      base: { name },
      formatters,
      timestamp: stdTimeFunctions.isoTime,
      hooks: isJournal() ? { streamWrite } : {},
    },
    // A log that cannot be written, as on a full disk, must not stop the daemon.
    destination({ dest: 2, sync: true, maxLength: 1 << 20 }).on('error', () => undefined),
  );
}

/** Logs each problem once, when it appears. Returns `now`, to be kept as the next `before`. */
export function logNewProblems(log: Logger, before: string[], now: string[]): string[] {
  for (const problem of now) if (!before.includes(problem)) log.error(problem);
  return now;
}

/** For warnings that others can cause at will. One that repeats is logged now and then, and all together are bounded. */
export function sparingly(log: Logger): (message: string) => void {
  const each = new RateLimit(0.1, 3);
  const all = new RateLimit(10, 100);
  return (message) => {
    const text = message.slice(0, 1000);
    if (each.admits(text) && all.admits()) log.warn(text);
  };
}
