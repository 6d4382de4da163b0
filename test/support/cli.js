import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { CLI_PATH } from '../../dist/system/files.js';
import { attempt } from '../../dist/system/programs.js';

export const qshare = (args, options) => attempt(process.execPath, [CLI_PATH, ...args], options);

/** A folder that goes with the test. Returns a function that names a file in it, and writes it if given content. */
export function scratch(t, parent = tmpdir()) {
  const folder = mkdtempSync(join(parent, 'qshare-test-'));
  t.teardown(() => rmSync(folder, { recursive: true, force: true }));
  return (name, content) => {
    const path = join(folder, name);
    if (content !== undefined)
      writeFileSync(path, typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content));
    return path;
  };
}
