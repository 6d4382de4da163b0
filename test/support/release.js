// Earlier releases, built from this repository's history.
import { join } from 'node:path';
import { cached } from '../../dist/lab/guest/cache.js';
import { run } from '../../dist/system/programs.js';

const releaseAt = (commit) => () =>
  cached(`release-${commit}`, async (root) => {
    console.error(`building QShare ${commit} in the cache, with its npm packages`);
    await run('git', ['archive', '--output', join(root, 'source.tar'), commit]);
    await run('tar', ['-C', root, '-xf', join(root, 'source.tar')]);
    await run('env', ['-C', root, 'node', 'scripts/setup.js']);
  });

/** Each gives its folder in the cache. */
export const firstRelease = releaseAt('dd2b85b');
export const lastRelease = releaseAt('26d6d82');
