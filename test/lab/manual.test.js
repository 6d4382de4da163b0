// The commands and files in the manual, run as a reader would.
import test from 'ava';
import { readFileSync, symlinkSync } from 'node:fs';
import { resolve } from 'node:path';
import { CLI_PATH } from '../../dist/system/files.js';
import { attempt } from '../../dist/system/programs.js';
import { qshare, scratch } from '../support/cli.js';

const { scripts } = JSON.parse(readFileSync('package.json', 'utf8'));
const NUMBER = /\d+(?:\.\d+)?/g;

function blocksOf(path) {
  return [...readFileSync(path, 'utf8').matchAll(/^```(\w*)\n(.*?)^```$/gms)].map(([, kind, text]) => ({ kind, text }));
}

/** A block that starts with a file's name is saved. In a console block, output follows each command. */
function stepsOf({ kind, text }, file) {
  const [, name] = /^# (\S+\.\w+)\n/.exec(text) ?? [];
  if (name) file(name, text);
  else if (kind === 'sh')
    return text
      .trim()
      .split('\n')
      .map((command) => ({ command }));
  if (kind !== 'console') return [];
  return [...text.matchAll(/^\$ (.*)\n((?:(?!\$ ).*\n)*)/gm)].map(([, command, output]) => ({ command, output }));
}

/** What a lab measures may differ a little from what the page shows. */
function assertAlike(t, actual, shown, margin) {
  const wordsOf = (text) => text.replace(NUMBER, '#').trim().split(/\s+/).join(' ');
  t.is(wordsOf(actual), wordsOf(shown));
  const [numbers, expected] = [actual, shown].map((text) => (text.match(NUMBER) ?? []).map(Number));
  t.true(
    numbers.every((number, i) => Math.abs(number - expected[i]) <= margin * expected[i]),
    actual,
  );
}

for (const page of ['README.md', 'docs/tutorial.md']) {
  test(`the commands of ${page} work, and print what it shows`, async (t) => {
    const file = scratch(t);
    symlinkSync(resolve('examples'), file('examples'));
    const env = { ...process.env, NODE: process.execPath, CLI: CLI_PATH };
    for (const block of blocksOf(page)) {
      for (const { command, output } of stepsOf(block, file)) {
        // These have suites of their own.
        const [, script] = /^npm (?:run )?(\S+)/.exec(command) ?? [];
        if (script) {
          t.true(script in scripts, command);
          continue;
        }
        const input = `npx() { shift; "$NODE" "$CLI" "$@"; }\n${command} </dev/null\n`.replace(/ +#.* </, ' <');
        const { status, stdout, stderr } = await attempt('bash', [], { input, env, cwd: file('.') });
        t.is(status, 0, `${command}\n${stderr}`);
        if (output !== undefined) assertAlike(t, stdout, output, command.includes('lab run') ? 0.15 : 0);
      }
    }
  });
}

test("the testbed admits the tenants of configuration.md's first example", async (t) => {
  const tenants = scratch(t)('tenants.yaml', blocksOf('docs/configuration.md')[0].text);
  const { stdout } = await qshare(['plan', '--json', '--fabric', 'examples/testbed/fabric.yaml', '--tenants', tenants]);
  t.deepEqual(
    JSON.parse(stdout).tenants.map(({ admitted }) => admitted),
    [true, true],
  );
});
