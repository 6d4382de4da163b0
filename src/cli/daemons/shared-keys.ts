/** `qshare keys list` and `revoke`, for the keys and tokens that allocators share through etcd. */
import { SharedCredentials } from '../../allocator/store/etcd/credentials.js';
import { accessListOf } from '../../allocator/store/etcd/shared-access.js';
import { InputError, NotFound, quote } from '../../model/errors.js';
import { pairOf } from '../../system/security/keys.js';
import { readSettings } from './daemon.js';
import { allocatorSchema } from './settings.js';
import { storePlaceOf } from './store.js';

async function using<T>(config: string, act: (etcd: SharedCredentials) => Promise<T>): Promise<T> {
  const { etcd: settings } = storePlaceOf(await readSettings(allocatorSchema, { config }));
  if (!settings) throw new InputError(`${config} names no etcd; leave out --config, to use the access file`);
  const etcd = new SharedCredentials(settings);
  return act(etcd).finally(() => etcd.close());
}

export function readShared(config: string) {
  return using(config, async (etcd) => {
    const all = await etcd.read();
    return { ...accessListOf(all), allocatorKey: all.allocator ? pairOf(all.allocator).publicKey : undefined };
  });
}

export function revokeShared(config: string, kind: 'key' | 'token', name: string): Promise<void> {
  return using(config, async (etcd) => {
    if (!(await etcd.read())[`${kind}/${name}`]) throw new NotFound(`etcd has no ${kind} called ${quote(name)}`);
    await etcd.write({ [`${kind}/${name}`]: '' });
  });
}
