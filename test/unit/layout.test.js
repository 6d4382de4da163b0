// Lint checks the direction of imports. This checks what a newcomer sees on opening a folder.
import test from 'ava';
import { readdirSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';

const folders = readdirSync('src', { recursive: true, withFileTypes: true })
  .filter((entry) => entry.isDirectory())
  .map(({ parentPath, name }) => join(parentPath, name));

const filesIn = (folder) => readdirSync(folder).filter((name) => name.includes('.'));

test('no folder has more than sixteen files side by side', (t) => {
  t.true(folders.length > 20);
  t.deepEqual(
    folders.filter((folder) => filesIn(folder).length > 16),
    [],
  );
});

test("each folder's entry file opens with what the folder is for", (t) => {
  const isIntroduced = (folder) =>
    filesIn(folder).some((name) =>
      readFileSync(join(folder, name), 'utf8').startsWith(`/**\n * ${relative('src', folder)}/ `),
    );
  t.deepEqual(
    folders.filter((folder) => !isIntroduced(folder)),
    [],
  );
});
