import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Backend } from './backend.js';
import type { Candidacy, EtcdBackend } from './etcd/backend.js';
import type { EtcdSettings } from './etcd/cluster.js';

export interface StorePlace {
  stateDir: string;
  etcd?: EtcdSettings | undefined;
}

/** Opening would make one. */
export const mayExist = ({ stateDir, etcd }: StorePlace) =>
  etcd !== undefined || existsSync(join(stateDir, 'data.mdb'));

export async function openBackend(place: StorePlace, candidacy?: Candidacy): Promise<Backend | EtcdBackend> {
  return place.etcd
    ? new (await import('./etcd/backend.js')).EtcdBackend(place.etcd, candidacy)
    : (await import('./lmdb.js')).openLmdb(place.stateDir);
}
