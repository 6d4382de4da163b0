import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Backend } from './backend.js';
import type { EtcdBackend } from './etcd/backend.js';
import type { EtcdSettings } from './etcd/cluster.js';

export interface StorePlace {
  stateDir: string;
  etcd?: EtcdSettings | undefined;
}

/** Opening would make one. */
export const mayExist = ({ stateDir, etcd }: StorePlace) =>
  etcd !== undefined || existsSync(join(stateDir, 'data.mdb'));

/** `api` is where the other allocators send their clients while this one leads. */
export async function openBackend({ stateDir, etcd }: StorePlace, api?: string): Promise<Backend | EtcdBackend> {
  return etcd
    ? (await import('./etcd/backend.js')).openEtcd(etcd, api)
    : (await import('./lmdb.js')).openLmdb(stateDir);
}
