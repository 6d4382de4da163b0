// The first release, built from this repository's history.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { cached } from '../../dist/lab/guest/cache.js';
import { run } from '../../dist/system/programs.js';

const COMMIT = 'dd2b85b';
const git = (...words) => execFileSync('git', words, { encoding: 'utf8' });

/** Gives its folder in the cache. */
export const firstRelease = () =>
  cached(`release-${COMMIT}`, async (root) => {
    console.error(`building QShare ${COMMIT} in the cache, with its npm packages`);
    await run('git', ['archive', '--output', join(root, 'source.tar'), COMMIT]);
    await run('tar', ['-C', root, '-xf', join(root, 'source.tar')]);
    await run('env', ['-C', root, 'node', 'scripts/setup.js']);
  });

/** A variant of the module's sources: the first release's. */
export function firstModule(sources) {
  const guestModules = sources
    .get('Kbuild')
    .match(/^obj-m \+= .*\n/gm)
    .join('');
  for (const name of git('ls-tree', '-r', '--name-only', `${COMMIT}:kmod`).trim().split('\n'))
    sources.set(name, git('show', `${COMMIT}:kmod/${name}`));
  sources.set('Kbuild', sources.get('Kbuild') + guestModules);
}
