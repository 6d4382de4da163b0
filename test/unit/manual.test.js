// The manual keeps in step with the code, and whatever names one of its pages names one that exists.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import { parsers } from 'prettier/plugins/markdown';
import { renderPages } from '../../scripts/manual/pages.js';

const pagesIn = (folder) => readdirSync(folder).flatMap((name) => (name.endsWith('.md') ? join(folder, name) : []));
const PAGES = [...pagesIn('.'), ...pagesIn('docs')];

/** The folders whose messages, comments and units send a reader to the manual. */
const SOURCES = ['src', 'packaging', 'debian', 'monitoring', 'kmod', 'native', 'examples', 'bench'];
/** A word that starts with a dash is a flag, as in `dh_compress -X.md`. */
const PAGE_NAME = /(?<![\w-])(?<page>\w[\w-]*\.md)\b(?:#(?<anchor>[\w-]+))?/g;
/** `qshare simulate --out` writes a file of this name. */
const NOT_A_PAGE = 'tables.md';

const descendantsOf = (node) => [node, ...(node.children ?? []).flatMap(descendantsOf)];

/** The anchor that GitHub gives a heading. */
function anchorOf(heading) {
  const text = descendantsOf(heading).map(({ value = '' }) => value);
  return text
    .join('')
    .toLowerCase()
    .replace(/[^\p{L}\p{N} _-]/gu, '')
    .replaceAll(' ', '-');
}

async function outlineOf(path) {
  const nodes = descendantsOf(await parsers.markdown.parse(readFileSync(path, 'utf8')));
  return {
    anchors: nodes.filter(({ type }) => type === 'heading').map(anchorOf),
    links: nodes.flatMap(({ url }) => (url === undefined || URL.canParse(url) ? [] : url)),
  };
}

const outlines = new Map();
for (const page of PAGES) outlines.set(page, await outlineOf(page));

const leadsSomewhere = (path, anchor) => (anchor ? outlines.get(path)?.anchors.includes(anchor) : existsSync(path));

test('the generated tables are what the code gives', async (t) => {
  for (const [path, text] of await renderPages())
    t.is(readFileSync(path, 'utf8'), text, `${path} is out of date; run "node scripts/manual.js"`);
});

test('each link leads to a file that exists, and to a heading that it has', (t) => {
  const broken = [];
  for (const [page, { links }] of outlines) {
    for (const link of links) {
      const [file, anchor] = link.split('#');
      if (!leadsSomewhere(file ? join(dirname(page), file) : page, anchor)) broken.push(`${page}: ${link}`);
    }
  }
  t.deepEqual(broken, []);
});

test('the README links to every page', (t) => {
  const { links } = outlines.get('README.md');
  t.deepEqual(
    PAGES.filter((page) => page !== 'README.md' && !links.includes(page)),
    [],
  );
});

test('each page that the code, the packages or the alerts name exists', (t) => {
  const files = SOURCES.flatMap((folder) => readdirSync(folder, { recursive: true, withFileTypes: true }))
    .filter((entry) => entry.isFile())
    .map(({ parentPath, name }) => join(parentPath, name));
  const mentions = files.flatMap((file) =>
    [...readFileSync(file, 'utf8').matchAll(PAGE_NAME)].map(({ groups }) => ({ file, ...groups })),
  );
  const isFound = ({ page, anchor }) => leadsSomewhere(page, anchor) || leadsSomewhere(join('docs', page), anchor);
  t.true(mentions.some(isFound));
  t.deepEqual(
    mentions.filter((mention) => mention.page !== NOT_A_PAGE && !isFound(mention)),
    [],
  );
});
