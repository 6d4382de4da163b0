import test from 'ava';
import { readFileSync } from 'node:fs';
import { changeSettings } from '../../dist/cli/setup/edited-file.js';
import { FabricEditor } from '../../dist/cli/setup/fabric-editor.js';
import { fabricSchema } from '../../dist/model/fabric-schema.js';
import { buildFabric } from '../../dist/model/fabric.js';
import { parseDocument } from '../../dist/model/input/document.js';
import { scratch } from '../support/cli.js';

function surveyOf(name, node, speedBps = 10e9) {
  return { name, links: [{ port: 'eno1', speedBps, to: node && { node, port: `to-${name}` } }], services: [] };
}

function joined(bytes, ...args) {
  const editor = new FabricEditor(bytes);
  editor.addHost(...args);
  return { bytes: editor.toBytes(), guesses: editor.guesses };
}

const fabricIn = (bytes) => parseDocument('fabric', bytes, fabricSchema, buildFabric).value;
const guessedIn = (bytes) =>
  fabricIn(bytes).links.flatMap(({ isGuess, ends }) => (isGuess ? ends.map(({ node }) => node.name).join('-') : []));

const FIRST = joined(undefined, surveyOf('pve1', 'left')).bytes;

test('a cable between two switches is marked as a guess, and said to be one', (t) => {
  t.deepEqual(joined(FIRST, surveyOf('pve2', 'left')).guesses, []);
  const { bytes, guesses } = joined(FIRST, surveyOf('pve2', 'right'));
  t.deepEqual(guessedIn(bytes), ['left-right']);
  t.regex(guesses.join('\n'), /^A cable of 10 Gbit\/s joins left and right\.[^\n]*$/);
  t.deepEqual(guessedIn(joined(bytes, surveyOf('pve3', 'right')).bytes), ['left-right']);
});

test('a switch that is only assumed is said to be, and the speed that the NIC reports is no guess', (t) => {
  const { bytes, guesses } = joined(undefined, surveyOf('pve1'));
  t.deepEqual(guessedIn(bytes), []);
  t.regex(guesses.join(), /pve1:eno1 leads to switch1/);
});

test("a host's link is a guess until it joins, even if the operator has edited the host meanwhile", (t) => {
  const { bytes, guesses } = joined(FIRST, surveyOf('pve2', 'left'), true);
  t.deepEqual(guessedIn(bytes), ['pve2-left']);
  t.regex(guesses.join(), /pve2:eno1 leads to left at 10 Gbit\/s/);

  const edited = Buffer.from(String(bytes).replace(/pve2: \{.*/, 'pve2: { slots: 7 } # the small one'));
  for (const before of [bytes, edited]) {
    const after = joined(before, surveyOf('pve2', 'left', 25e9)).bytes;
    t.notRegex(String(after), /guessed/);
    t.is(fabricIn(after).hosts.get('pve2').ports[0].link.speedBps, 25e9);
    t.is(String(after).includes('{ slots: 7 } # the small one'), before === edited);
    t.deepEqual(joined(after, surveyOf('pve2', 'right')).bytes, after);
  }
});

const COMMENTS = {
  'Windows-1252': Buffer.from('M\xfcller\xa0\x85 \x80', 'latin1'),
  'Shift JIS': Buffer.from('835c836283678f5c', 'hex'),
  'UTF-8': Buffer.from('Müller 📀'),
};

test('comments keep their bytes, in any code page and in a mixture', (t) => {
  const lines = Object.values(COMMENTS).map((comment) => Buffer.concat([Buffer.from('# '), comment]));
  const header = Buffer.concat(lines.flatMap((line) => [line, Buffer.from('\r\n')]));
  const { bytes } = joined(Buffer.concat([header, FIRST]), surveyOf('pve2', 'left'));
  const settings = scratch(t)('agent.yaml', Buffer.concat([header, Buffer.from('Allocator_Key: old\n')]));
  changeSettings(settings, { allocatorKey: 'new' });
  for (const written of [bytes, readFileSync(settings)])
    for (const line of lines) t.true(written.includes(Buffer.concat([line, Buffer.from('\n')])), String(written));
  t.true(fabricIn(bytes).hosts.has('pve2'));
  t.deepEqual(readFileSync(settings, 'latin1').match(/^\w+:.*/gm), ['Allocator_Key: new']);
});

test('a file in UTF-16, or with // comments, keeps their text', (t) => {
  for (const before of [Buffer.from(`\ufeff# Müller\n${FIRST}`, 'utf16le'), Buffer.from(`// Müller\n${FIRST}`)])
    t.regex(String(joined(before, surveyOf('pve2', 'left')).bytes), /^# Müller$/m);
});

test('the packages, the module and the changelog have one version', (t) => {
  const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
  const places = { 'debian/changelog': /\((.*?)\)/, 'kmod/dkms.conf': /VERSION=(.*)/, 'CHANGELOG.md': /^## (\S+)/m };
  for (const [file, pattern] of Object.entries(places))
    t.is(pattern.exec(readFileSync(file, 'utf8'))[1], version, file);
});
