/** `qshare store export` and `import`. They take the allocator's own settings for where its store is. */
import { lchown, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type * as z from 'zod';
import { exportStore, importStore, parseBackup } from '../../allocator/store/backup.js';
import type { EtcdBackend } from '../../allocator/store/etcd/backend.js';
import { mayExist, openBackend, type StorePlace } from '../../allocator/store/open.js';
import { InputError, messageOf, Refusal } from '../../model/errors.js';
import { decodeText } from '../../model/input/text.js';
import { defaultStateDir, isRoot, replaceFile } from '../../system/files.js';
import { isLoopback } from '../../system/listen-address.js';
import { print, say } from '../render/output.js';
import { readSettings } from './daemon.js';
import { allocatorSchema } from './settings.js';

const ELECTION_MS = 5000;

export function storePlaceOf(given: z.output<typeof allocatorSchema>): StorePlace {
  const {
    stateDir = defaultStateDir('allocator'),
    etcd: members,
    etcdPrefix: prefix = '/qshare/',
    etcdCa: ca,
    etcdCert: cert,
    etcdKey: key,
    etcdCompact: compact,
  } = given;
  if (!members) return { stateDir };
  const open = members.find(
    (member) => member.startsWith('http:') && (ca !== undefined || !isLoopback(new URL(member).hostname)),
  );
  if (open)
    throw new InputError(
      `whoever can write to etcd controls QShare; reach ${open} by https://, with --etcd-ca, --etcd-cert and --etcd-key`,
    );
  if (!ca && members.some((member) => member.startsWith('https:')))
    throw new InputError('an etcd at https:// needs --etcd-ca');
  return { stateDir, etcd: { members, prefix: prefix.replace(/\/?$/, '/'), ca, cert, key, compact } };
}

export async function exportTo(flags: { config?: string; out?: string }): Promise<void> {
  const place = storePlaceOf(await readSettings(allocatorSchema, flags));
  if (!mayExist(place)) throw new InputError(`there is no store in ${place.stateDir}`);
  const backend = await openBackend(place);
  try {
    const text = JSON.stringify(await exportStore(backend));
    if (flags.out === undefined) return console.log(text);
    replaceFile(flags.out, `${text}\n`);
    say(`wrote ${flags.out}`);
  } finally {
    await backend.close();
  }
}

function lead(backend: EtcdBackend): Promise<void> {
  let problem: string | undefined;
  return new Promise((resolve, reject) => {
    setTimeout(
      () => reject(new Refusal(problem ?? 'an allocator is leading; stop them all first')),
      ELECTION_MS,
    ).unref();
    void backend.election.campaign((standing) => (standing.leading ? resolve() : (problem = standing.problem)));
  });
}

/** Root may have made these files, in a folder that belongs to the allocator's user. */
async function leaveToOwner(folder: string): Promise<void> {
  const { uid, gid } = await stat(folder);
  if (isRoot()) for (const name of ['data.mdb', 'lock.mdb']) await lchown(join(folder, name), uid, gid);
}

export async function importFrom(
  file: string,
  flags: { config?: string; force?: boolean; json?: boolean },
): Promise<void> {
  const place = storePlaceOf(await readSettings(allocatorSchema, flags));
  const text = await readFile(file)
    .then(decodeText)
    .catch((error: unknown) => {
      throw new InputError(`${file}: ${messageOf(error)}`);
    });
  const records = await parseBackup(file, text);
  const backend = await openBackend(place);
  try {
    if ('election' in backend) await lead(backend);
    const tenants = await importStore(backend, records, flags.force ?? false);
    if (!place.etcd) await leaveToOwner(place.stateDir);
    print(flags, { tenants }, () => `The store in ${backend.place} now has ${tenants} tenants. Start the allocator.`);
  } finally {
    await backend.close();
  }
}
