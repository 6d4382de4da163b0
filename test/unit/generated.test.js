import test from 'ava';
import { readFileSync } from 'node:fs';
import { generate } from '../../scripts/generate.js';

test('the constants and layouts that TypeScript shares with C are those of the headers', async (t) => {
  const files = Object.entries(await generate());
  t.is(files.length, 2);
  for (const [path, text] of files) t.is(readFileSync(path, 'utf8'), text, 'run "node scripts/generate.js"');
});
