// For debian/rules: puts each package's files into debian/PACKAGE. With --own-node, the Node that runs this is among them.
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { run } from '../dist/system/programs.js';

const NODE_PREFIX = dirname(dirname(process.execPath));
const hasOwnNode = process.argv.includes('--own-node');
const read = (path) => readFileSync(path, 'utf8');
const { version, dependencies } = JSON.parse(read('package.json'));

/** The folders of these packages and of all that they need. */
function closureOf(names, from = '.', found = new Set()) {
  for (const name of names) {
    const folder = [join(from, 'node_modules', name), join('node_modules', name)].find(existsSync);
    if (!folder || found.has(folder)) continue;
    const needs = JSON.parse(read(join(folder, 'package.json')));
    closureOf(Object.keys({ ...needs.dependencies, ...needs.optionalDependencies }), folder, found.add(folder));
  }
  return found;
}

function licences() {
  const folders = [
    ...(hasOwnNode ? [NODE_PREFIX] : []),
    ...closureOf(Object.keys(dependencies).filter((name) => name !== 'node-gyp')),
  ];
  const texts = folders.flatMap((folder) =>
    readdirSync(folder)
      .filter((name) => /^licen[cs]e(\.\w+)?$/i.test(name))
      .map((name) => `\n==== ${folder === NODE_PREFIX ? 'Node.js' : folder}\n${read(join(folder, name))}`),
  );
  return texts.join('');
}

function place(path) {
  mkdirSync(dirname(join('debian', path)), { recursive: true });
  return join('debian', path);
}

const write = (path, text) => writeFileSync(place(path), text, { mode: text.startsWith('#!') ? 0o755 : 0o644 });
const copy = (from, to, filter) => cpSync(from, place(to), { recursive: true, dereference: true, filter });

const isSource = (path) => !/(\.(o|ko|mod|mod\.c|cmd|order|symvers))$/.test(path);
const otherArch = process.arch === 'x64' ? 'arm64' : 'x64';
/** Other systems' binaries, and sources. zeromq's folders that have only a number are left over from its older releases. */
const UNNEEDED = [
  new RegExp(`/(darwin|win32|${otherArch})(/|$)|musl`),
  /\/zeromq\/build\/.*\/node\/\d+$/,
  /^node_modules\/.*\/(bin|script|tools)$|\/node-addon-api$/,
  /\/lmdb\/dependencies|\/\.[^/]+$|\.(map|d\.ts)$/,
];

const addons = ['qshare.node', 'qshare_bpf.node', 'qshare.bpf.o'].map((file) => `build/Release/${file}`);
// The bundle leaves these three out.
for (const path of ['package.json', 'dist', 'lab', 'examples', ...addons, ...closureOf(['zeromq', 'lmdb', 'etcd3'])])
  copy(path, `qshare/usr/lib/qshare/${path}`, (each) => !UNNEEDED.some((pattern) => pattern.test(each)));
copy('kmod', 'qshare/usr/lib/qshare/kmod', isSource);
if (hasOwnNode) copy(process.execPath, 'qshare/usr/lib/qshare/node');
else symlinkSync('/usr/bin/node', place('qshare/usr/lib/qshare/node'));
copy('docs', 'qshare/usr/share/doc/qshare');
copy('CHANGELOG.md', 'qshare/usr/share/doc/qshare/CHANGELOG.md');
copy('monitoring', 'qshare/usr/share/qshare/monitoring');
write('qshare/usr/bin/qshare', read('packaging/qshare/qshare'));
write('qshare/usr/share/doc/qshare/third-party-licences', licences());
write(
  'qshare/usr/share/bash-completion/completions/qshare',
  await run(process.execPath, ['dist/bin/qshare.js', 'completion', 'bash']),
);

for (const daemon of ['allocator', 'agent', 'switch-agent', 'neutron']) {
  const name = `qshare-${daemon}`;
  const unit = read(`packaging/${name}/service`).replace('@HARDENING@\n', () => read('packaging/hardening.conf'));
  write(`${name}.service`, unit);
  write(`${name}/etc/qshare/${daemon}.yaml`, read(`packaging/${name}/settings.yaml`));
}
write('qshare-agent/etc/libvirt/hooks/qemu.d/qshare', read('packaging/qshare-agent/hook'));
copy('kmod', `qshare-dkms/usr/src/qshare-${version}`, isSource);
