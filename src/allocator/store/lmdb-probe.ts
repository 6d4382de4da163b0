/** Reads a whole store, so that if that crashes, it is not the allocator that does. */
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { open } from 'lmdb';
import { messageOf } from '../../model/errors.js';

const [, , path = ''] = process.argv;
try {
  const db = open<string, string>({ path, noSubdir: false, encoding: 'string', readOnly: true });
  const { entryCount, pageSize } = db.getStats() as { entryCount: number; pageSize: number };
  if (statSync(join(path, 'data.mdb')).size % pageSize) throw new Error('it is cut short');
  if ([...db.getRange()].length !== entryCount) throw new Error('records are missing');
} catch (error) {
  console.log(messageOf(error));
  process.exitCode = 1;
}
