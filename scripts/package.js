// Builds the Debian packages into results/packages, or the folder that is named. Debian 12's Node is too old, so the
// one that runs this goes into the package.
import {
  chmodSync,
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { run } from '../dist/system/programs.js';

const out = resolve(process.argv[2] ?? join(import.meta.dirname, '../results/packages'));
process.chdir(join(import.meta.dirname, '..'));
process.umask(0o022);
const read = (path) => readFileSync(path, 'utf8');
const { version, description, dependencies } = JSON.parse(read('package.json'));
const architecture = (await run('dpkg', ['--print-architecture'])).trim();
const glibc = process.report.getReport().header.glibcVersionRuntime;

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
    dirname(dirname(process.execPath)),
    ...closureOf(Object.keys(dependencies).filter((name) => name !== 'node-gyp')),
  ];
  const texts = folders.flatMap((folder, i) =>
    readdirSync(folder)
      .filter((name) => /^licen[cs]e(\.\w+)?$/i.test(name))
      .map((name) => `\n==== ${i ? folder : 'Node.js'}\n${read(join(folder, name))}`),
  );
  return read('LICENSE') + texts.join('');
}

async function build(name, { depends, recommends, summary, arch = 'all' }, fill) {
  const root = mkdtempSync(join(tmpdir(), 'qshare-deb-'));
  chmodSync(root, 0o755);
  const conffiles = [];
  const place = (path) => (mkdirSync(dirname(join(root, path)), { recursive: true }), join(root, path));
  function write(path, text) {
    writeFileSync(place(path), text.replaceAll('@VERSION@', version), { mode: text.startsWith('#!') ? 0o755 : 0o644 });
    if (path.startsWith('etc/')) conffiles.push(`/${path}\n`);
  }
  try {
    await fill({
      write,
      copy: (from, to, filter) => cpSync(from, place(to), { recursive: true, dereference: true, filter }),
    });
    const fields = {
      Package: name,
      Version: version,
      Architecture: arch,
      Maintainer: 'The QShare project',
      Section: 'net',
      Priority: 'optional',
      Depends: depends,
      Recommends: recommends,
    };
    const lines = Object.entries(fields).flatMap(([key, value]) => (value ? `${key}: ${value}\n` : []));
    write('DEBIAN/control', `${lines.join('')}Description: ${summary}\n ${description}.\n`);
    if (conffiles.length) write('DEBIAN/conffiles', conffiles.join(''));
    const file = join(out, `${name}_${version}_${arch}.deb`);
    await run('dpkg-deb', ['--root-owner-group', '-Zzstd', '-z3', '--build', root, file]);
    console.log(file);
  } finally {
    rmSync(root, { recursive: true });
  }
}

const isSource = (path) => !/(\.(o|ko|mod|mod\.c|cmd|order|symvers))$/.test(path);
const isNeeded = (path) => !/\/(darwin|win32)(\/|$)|musl|\/lmdb\/dependencies|\.(map|d\.ts)$/.test(path);

function buildDaemon(daemon, summary, { depends = '', recommends } = {}, more = () => {}) {
  const name = `qshare-${daemon}`;
  return build(name, { depends: `qshare (= ${version}), systemd${depends}`, recommends, summary }, ({ write }) => {
    write(
      `lib/systemd/system/${name}.service`,
      read(`packaging/${name}/service`).replace('@HARDENING@\n', () => read('packaging/hardening.conf')),
    );
    write(`etc/qshare/${daemon}.yaml`, read(`packaging/${name}/settings.yaml`));
    for (const script of ['postinst', 'prerm', 'postrm'])
      write(`DEBIAN/${script}`, read(`packaging/daemon.${script}`).replaceAll('@DAEMON@', daemon));
    more(write);
  });
}

mkdirSync(out, { recursive: true });
const common = {
  arch: architecture,
  depends: `libc6 (>= ${glibc}), libstdc++6, libbpf1, iproute2, util-linux`,
  summary: 'the qshare command, and its runtime',
};
await build('qshare', common, async ({ write, copy }) => {
  const addons = ['qshare.node', 'qshare_bpf.node', 'qshare.bpf.o'].map((file) => `build/Release/${file}`);
  // The bundle leaves these three out.
  for (const path of ['package.json', 'dist', 'lab', 'examples', ...addons, ...closureOf(['zeromq', 'lmdb', 'etcd3'])])
    copy(path, `usr/lib/qshare/${path}`, isNeeded);
  copy('kmod', 'usr/lib/qshare/kmod', isSource);
  copy(process.execPath, 'usr/lib/qshare/node');
  copy('docs', 'usr/share/doc/qshare');
  copy('monitoring', 'usr/share/qshare/monitoring');
  write('usr/bin/qshare', read('packaging/qshare/qshare'));
  write('usr/share/doc/qshare/copyright', licences());
  write(
    'usr/share/bash-completion/completions/qshare',
    await run(process.execPath, ['dist/bin/qshare.js', 'completion', 'bash']),
  );
});
await buildDaemon('allocator', 'the allocator of QShare', { depends: ', passwd' });
await buildDaemon('switch-agent', 'the switch agent of QShare', { recommends: 'nftables' });
await buildDaemon('agent', 'the host agent of QShare', { depends: ', kmod', recommends: 'qshare-dkms' }, (write) =>
  write('etc/libvirt/hooks/qemu.d/qshare', read('packaging/qshare-agent/hook')),
);
await build('qshare-dkms', { depends: 'dkms', summary: 'the kernel module of QShare' }, ({ write, copy }) => {
  copy('kmod', `usr/src/qshare-${version}`, isSource);
  write(`usr/src/qshare-${version}/dkms.conf`, read('kmod/dkms.conf').replace(/(?<=PACKAGE_VERSION=).*/, version));
  for (const script of ['postinst', 'prerm']) write(`DEBIAN/${script}`, read(`packaging/qshare-dkms/${script}`));
});
