import { createClient } from '@redis/client';
import { messageOf } from '../../model/errors.js';
import type { Config } from './config.js';

const TIMEOUT_MS = 20_000;

/** Never connected. `createClient` builds a class of every command anew for each address, and `duplicate` does not. */
const template = createClient({ disableClientInfo: true });

export interface Database {
  read(patterns: string[]): Promise<Config>;
  /** All of them, or none. */
  write(commands: string[][]): Promise<void>;
}

/** Connects for one job, so that a switch that has rebooted leaves nothing stale. */
export async function withDatabase<T>(
  address: string,
  database: number,
  job: (db: Database) => Promise<T>,
): Promise<T> {
  const bare = address.replace(/^(unix|tcp):/, '');
  const [host, port] = bare.split(':');
  const place = bare.startsWith('/') ? { path: bare, tls: false as const } : { host, port: Number(port) };
  const socket = { ...place, reconnectStrategy: false as const, socketTimeout: TIMEOUT_MS };
  const client = template.duplicate({ database, socket }).on('error', () => undefined);
  const explained = <R>(step: Promise<R>) =>
    step.catch((error: unknown) => {
      throw new Error(`Redis at ${address}: ${messageOf(error)}`, { cause: error });
    });
  const read = async (patterns: string[]): Promise<Config> => {
    const keys = (await Promise.all(patterns.map((pattern) => client.keys(pattern)))).flat();
    return new Map(await Promise.all(keys.map(async (key) => [key, { ...(await client.hGetAll(key)) }] as const)));
  };
  const write = async (commands: string[][]) => {
    const transaction = client.multi();
    for (const command of commands) transaction.addCommand(command);
    if (commands.length) await transaction.exec();
  };
  try {
    await explained(client.connect());
    return await job({
      read: (patterns) => explained(read(patterns)),
      write: (commands) => explained(write(commands)),
    });
  } finally {
    if (client.isOpen) client.destroy();
  }
}
