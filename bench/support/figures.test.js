import test from 'ava';
import { readFile } from 'node:fs/promises';
import { merge } from '../rates.js';
import { PAGE, render } from './figures.js';

test('the page of figures and its plots are what the stored results give', async (t) => {
  const { page, plots } = await render();
  for (const [path, text] of [[PAGE, page], ...plots])
    t.is(await readFile(path, 'utf8'), text, 'run "npm run bench -- figures"');
});

test('a run of some scenarios replaces their figures, and keeps the others', (t) => {
  const cell = (scenario, speedBps, runs) => ({ scenario, scheme: 'fifo', congestion: 'cubic', speedBps, runs });
  const kept = { cells: [cell('idle', 10e9, 1), cell('incast', 10e9, 1), cell('incast', 25e9, 1)] };
  const measured = cell('incast', 10e9, 5);
  t.deepEqual(merge(kept, { cells: [measured] }, 'abc').cells, kept.cells.with(1, { ...measured, commit: 'abc' }));
});
