import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { open, type RootDatabase } from 'lmdb';
import { messageOf } from '../../model/errors.js';
import { PACKAGE_ROOT } from '../../system/files.js';
import { pauseIfDue } from '../../system/time.js';
import type { Backend } from './backend.js';

const PROBE_PATH = join(PACKAGE_ROOT, 'dist/allocator/store/lmdb-probe.js');

/** lmdb trusts its file, and crashes on a damaged one. So another process reads it first. */
function checkReadable(directory: string): void {
  const size = statSync(join(directory, 'data.mdb'), { throwIfNoEntry: false })?.size;
  if (size === undefined) return;
  const outcome = size
    ? spawnSync(process.execPath, [PROBE_PATH, directory], { encoding: 'utf8', timeout: 120_000 })
    : undefined;
  if (outcome?.status === 0) return;
  const cause = outcome ? outcome.stdout.trim() || `reading it ends in ${outcome.signal ?? 'an error'}` : 'it is empty';
  throw new Error(
    `data.mdb is damaged or unreadable (${cause}); move the folder away, and use "qshare store import" on a backup`,
  );
}

export function openLmdb(directory: string): Backend {
  let db: RootDatabase<string, string>;
  try {
    checkReadable(directory);
    db = open({ path: directory, noSubdir: false, encoding: 'string', overlappingSync: false });
  } catch (error) {
    throw new Error(`cannot open the store in ${directory}: ${messageOf(error)}`, { cause: error });
  }
  return {
    place: directory,
    read() {
      db.resetReadTxn();
      return Promise.resolve(new Map(db.getRange().map(({ key, value }) => [key, value] as const)));
    },
    async commit(texts, expectedMeta) {
      await pauseIfDue();
      db.transactionSync(() => {
        if (db.get('meta') !== expectedMeta) throw new Error('another allocator has taken it over');
        for (const [key, text] of texts) {
          if (text === undefined) db.removeSync(key);
          else db.putSync(key, text);
        }
      });
    },
    close: () => db.close(),
  };
}
