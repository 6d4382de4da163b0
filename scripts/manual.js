// Writes the manual's tables of commands, routes and metrics from the code. Run it after a build:
//
//   node scripts/manual.js
//
// A page marks the place of a table with <!-- generated: NAME --> and <!-- end of generated -->.
import { writeFile } from 'node:fs/promises';
import { renderPages } from './manual/pages.js';

for (const [path, text] of await renderPages()) await writeFile(path, text);
