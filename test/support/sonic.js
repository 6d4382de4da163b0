import { createClient } from '@redis/client';
import { isListening } from '../../dist/system/unix-socket.js';
import { startServer } from './servers.js';
import { until } from './until.js';

/** From config_db.json to Redis, as SONiC does it: a list's field ends in "@", and an empty entry has NULL. */
function hashOf(fields) {
  const entries = Object.entries(fields).map(([name, value]) =>
    Array.isArray(value) ? [`${name}@`, value.join()] : [name, String(value)],
  );
  return Object.fromEntries(entries.length ? entries : [['NULL', 'NULL']]);
}

/** A real redis-server on a Unix socket, with these tables in CONFIG_DB. */
export async function startSonic(t, socket, tables) {
  // Debian's redis-server is this program under another name.
  const flags = ['--port', '0', '--unixsocket', socket, '--save', ''];
  const server = startServer(t, 'redis-check-rdb', flags, { argv0: 'redis-server' });
  await until('Redis listens', () => isListening(socket), 30_000, 10);
  const db = await createClient({ database: 4, socket: { path: socket, reconnectStrategy: false } })
    .on('error', () => {})
    .connect();
  t.teardown(() => db.isOpen && db.destroy());
  await Promise.all(
    Object.entries(tables).flatMap(([table, rows]) =>
      Object.entries(rows).map(([name, fields]) => db.hSet(`${table}|${name}`, hashOf(fields))),
    ),
  );
  return {
    db,
    ...server,
    writes: async () => Number(/rdb_changes_since_last_save:(\d+)/.exec(await db.info('persistence'))[1]),
    async dump() {
      const keys = (await db.keys('*')).sort();
      return Object.fromEntries(await Promise.all(keys.map(async (key) => [key, { ...(await db.hGetAll(key)) }])));
    },
  };
}

/** A switch with so many ports and no QoS. */
export const bareTables = (ports) => ({ PORT: Object.fromEntries(ports.map((name) => [name, { speed: '40000' }])) });
