// Puts each generated table in its place in the manual.
import { readFile } from 'node:fs/promises';
import { format, resolveConfig } from 'prettier';
import { commands, commonFlags } from './commands.js';
import { agentMetrics, allocatorMetrics } from './metrics.js';
import { routes } from './routes.js';

/** By page, and then by the name in the table's marker. */
const TABLES = {
  'docs/cli.md': { 'common flags': commonFlags, commands, routes },
  'docs/observing.md': { "the allocator's metrics": allocatorMetrics, "an agent's metrics": agentMetrics },
};

const END = '<!-- end of generated -->';

function withTable(page, name, table) {
  const start = `<!-- generated: ${name} -->`;
  const from = page.indexOf(start);
  const to = page.indexOf(END, from);
  if (from < 0 || to < 0) throw new Error(`the page needs the line ${start}, and later ${END}`);
  return `${page.slice(0, from)}${start}\n\n${table}\n\n${page.slice(to)}`;
}

/** Returns, by path, the text that each page with a generated table should have. */
export async function renderPages() {
  const pages = new Map();
  for (const [filepath, tables] of Object.entries(TABLES)) {
    let page = await readFile(filepath, 'utf8');
    for (const [name, generate] of Object.entries(tables)) page = withTable(page, name, await generate());
    pages.set(filepath, await format(page, { ...(await resolveConfig(filepath)), filepath }));
  }
  return pages;
}
