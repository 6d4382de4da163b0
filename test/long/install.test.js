import test from 'ava';
import { mkdirSync } from 'node:fs';
import { run } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';

const SOURCES = {
  'an npm tarball': async (file) =>
    file(
      JSON.parse(await run('npm', ['pack', '--json', '--ignore-scripts', '--pack-destination', file('')]))[0].filename,
    ),
  'a git URL': () => `git+file://${process.cwd()}`,
};

for (const [name, sourceIn] of Object.entries(SOURCES)) {
  test(`${name} installs outside the checkout, and runs the demo`, async (t) => {
    t.timeout(20 * 60_000);
    const file = scratch(t);
    mkdirSync(file('user'));
    file('user/package.json', { private: true });
    await run('npm', ['install', await sourceIn(file)], { cwd: file('user') });
    const { with: played, speed } = JSON.parse(
      await run('node_modules/.bin/qshare', ['demo', '--json'], { cwd: file('user') }),
    );
    t.true(played[0].tenants[0].rate > 0.8 * speed);
  });
}
