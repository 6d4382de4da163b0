// Writes what TypeScript shares with C, from the headers. Run `node scripts/generate.js` after changing a header, or
// after naming a new macro (QS_MAX_VMS) or struct (QsRateMap, for struct qs_rate_map) anywhere in src/. Only those
// that src/ names are written. The results are committed, so that installing needs no compiler.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { format, resolveConfig } from 'prettier';

const ROOT = join(import.meta.dirname, '..');
const HEADERS = ['kmod/uapi/rates.h', 'kmod/core/rates/controller.h', 'native/bpf/maps.h'];
const CONSTANTS = 'src/model/kernel/constants.ts';
const LAYOUTS = 'src/agent/datapath/layouts.ts';
const ENUMS = [
  { name: 'Command', tag: 'qs_cmd', prefix: 'QS_CMD_' },
  { name: 'Attribute', tag: 'qs_attr', prefix: 'QS_A_' },
  { name: 'Role', tag: 'qs_role', prefix: 'QS_ROLE_' },
];
const NOTICE = 'scripts/generate.js writes this file from the C headers. Do not edit it.';

const camelCaseOf = (name) => name.toLowerCase().replace(/_(.)/g, (_, letter) => letter.toUpperCase());
const tagOf = (struct) => struct.replace(/(?<=.)[A-Z]/g, '_$&').toLowerCase();

const includes = HEADERS.map((header) => `#include "${header}"\n`).join('');
const gcc = (source, ...flags) =>
  execFileSync('gcc', ['-w', '-x', 'c', '-I', ROOT, ...flags, '-'], {
    input: includes + source,
    maxBuffer: 1 << 26,
  }).toString();

function namesInSource(pattern) {
  const paths = readdirSync(join(ROOT, 'src'), { recursive: true }).map((path) => `src/${path}`);
  const written = paths.filter((path) => path.endsWith('.ts') && path !== CONSTANTS && path !== LAYOUTS);
  return [...new Set(written.flatMap((path) => readFileSync(join(ROOT, path), 'utf8').match(pattern) ?? []))].sort();
}

/** Stands for the value of a C expression, until `evaluate` puts that in its place. */
const valueOf = (expression) => `«${expression}»`;

/** The compiler works out every value and offset, so nothing here knows C's arithmetic or its padding. */
function evaluate(text) {
  const pattern = /«(.*?)»/g;
  const prints = [...text.matchAll(pattern)].map(([, each]) => `printf("%llu ", (unsigned long long)(${each}));`);
  const folder = mkdtempSync(join(tmpdir(), 'qshare-'));
  try {
    gcc(`#include <stdio.h>\nint main(void) {\n${prints.join('\n')}\n}`, '-o', join(folder, 'print'));
    const values = execFileSync(join(folder, 'print')).toString().split(' ');
    return text.replace(pattern, () => values.shift());
  } finally {
    rmSync(folder, { recursive: true });
  }
}

function bodyOf(declarations, kind, tag) {
  const [, body] = new RegExp(`\\b${kind} ${tag} \\{([^}]*)\\}`).exec(declarations) ?? [];
  if (!body) throw new Error(`${kind} ${tag} is not in ${HEADERS.join(', ')} or in what they include`);
  return body;
}

/** A string is spelled in JavaScript as it is in C. Comments also name enumerators, which are left out. */
function constantsOf(declarations) {
  return namesInSource(/\bQS_[A-Z\d_]+\b/g).flatMap((name) => {
    const [, definition] = new RegExp(`^#define ${name} (.*)`, 'm').exec(declarations) ?? [];
    return definition ? `export const ${name} = ${definition.startsWith('"') ? definition : valueOf(name)};` : [];
  });
}

function enumOf(declarations, { name, tag, prefix }) {
  const members = bodyOf(declarations, 'enum', tag).match(new RegExp(`\\b${prefix}(?!UNSPEC)\\w+`, 'g'));
  const entries = members.map((member) => `${camelCaseOf(member.slice(prefix.length))}: ${valueOf(member)}`);
  return `export const ${name} = { ${entries.join()} } as const;`;
}

/** Calls the function of struct.ts that reads and writes such a member. */
function fieldOf(tag, type, member, isArray) {
  const at = valueOf(`offsetof(struct ${tag}, ${member})`);
  const size = `sizeof(((struct ${tag} *)0)->${member})`;
  const integer = type.replace('__', '');
  if (type.startsWith('struct ') || (isArray && integer === 'u8')) return `bytes(${at}, ${valueOf(size)})`;
  if (type === 'char') return `text(${at}, ${valueOf(size)})`;
  if (!/^u(8|16|32|64)$/.test(integer)) throw new Error(`struct.ts has no field for the ${type} in struct ${tag}`);
  return isArray ? `list(${integer}(${at}), ${valueOf(`${size} / sizeof(${type})`)})` : `${integer}(${at})`;
}

function structOf(declarations, name) {
  const tag = tagOf(name);
  const lines = bodyOf(declarations, 'struct', tag).matchAll(/((?:struct )?\w+) ([^;]+);/g);
  const fields = [...lines].flatMap(([, type, members]) =>
    [...members.matchAll(/(\w+)(\[.*?\])?/g)]
      .filter(([, member]) => member !== 'pad')
      .map(([, member, length]) => `${camelCaseOf(member)}: ${fieldOf(tag, type, member, length !== undefined)}`),
  );
  return `export const ${name} = new Struct(${valueOf(`sizeof(struct ${tag})`)}, { ${fields.join()} });`;
}

/** What each generated file should hold, by its path. */
export async function generate() {
  const declarations = gcc('', '-E', '-P', '-dD');
  const files = {
    [CONSTANTS]: [
      `/**\n * model/kernel/ has the limits and numbers that the datapaths define.\n *\n * ${NOTICE}\n */`,
      ...constantsOf(declarations),
    ].join('\n'),
    [LAYOUTS]: [
      `/** ${NOTICE} */\nimport { bytes, list, Struct, text, u16, u32, u64, u8 } from './struct.js';`,
      ...ENUMS.map((each) => enumOf(declarations, each)),
      namesInSource(/\bQs[A-Z]\w+/g)
        .map((name) => structOf(declarations, name))
        .join('\n'),
    ].join('\n\n'),
  };
  for (const [path, text] of Object.entries(files))
    files[path] = await format(evaluate(text), { ...(await resolveConfig(join(ROOT, path))), filepath: path });
  return files;
}

if (process.argv[1] === import.meta.filename)
  for (const [path, text] of Object.entries(await generate())) writeFileSync(join(ROOT, path), text);
