// Gets a fresh clone ready, and says what it installs. It is quick when all is there.
// With --test, --long or --package, it adds what those need. With --quick, it does only what needs no root.
import { spawnSync } from 'node:child_process';
import { closeSync, existsSync, openSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';

const LOG = 'setup.log';
const SHOWN_LINES = 60;
const isQuick = process.argv[2] === '--quick';

const TEST_PROGRAMS = {
  sparse: 'sparse',
  tcpdump: 'tcpdump',
  ethtool: 'ethtool',
  openssl: 'openssl',
  yanglint: 'libyang2-tools',
  'redis-check-rdb': 'redis-tools',
  chromium: 'chromium',
  wg: 'wireguard-tools',
  'ovsdb-server': 'openvswitch-common',
  '/lib/systemd/systemd': 'systemd',
};
const PACKAGE_PROGRAMS = {
  '/usr/share/build-essential': 'build-essential',
  dh: 'debhelper',
  mmdebstrap: 'mmdebstrap',
};
const LONG_PROGRAMS = {
  ...PACKAGE_PROGRAMS,
  'aarch64-linux-gnu-gcc': 'gcc-aarch64-linux-gnu',
  mke2fs: 'e2fsprogs',
  '/usr/share/doc/libclang-rt-dev': 'libclang-rt-dev',
};
const ADDON_PROGRAMS = {
  'g++': 'g++',
  make: 'make',
  python3: 'python3',
  clang: 'clang',
  '/usr/include/bpf/libbpf.h': 'libbpf-dev',
};

process.chdir(join(import.meta.dirname, '..'));
const say = (message) => console.error(`setup: ${message}`);

let hasLogged = false;

/** Its output goes to the log. If it fails, the end of that is shown, unless the failure `isHarmless`. */
function run(command, { isHarmless = false } = {}) {
  const [program, ...args] = command;
  const log = openSync(LOG, hasLogged ? 'a' : 'w');
  hasLogged = true;
  const env = { ...process.env, DEBIAN_FRONTEND: 'noninteractive' };
  const { status, error } = spawnSync(program, args, { env, stdio: ['inherit', log, log] });
  closeSync(log);
  if (status === 0 || isHarmless) return status === 0;
  console.error(readFileSync(LOG, 'utf8').trimEnd().split('\n').slice(-SHOWN_LINES).join('\n'));
  say(error ? `cannot run ${program}: ${error.message}` : `that is the end of ${LOG}, which has all the output`);
  return false;
}

function fail(message) {
  say(message);
  process.exit(1);
}

/** Whether it installed any. Whatever needs one that is still missing says so itself. */
function installPackages() {
  // npm adds its packages' programs to the path, and one of them is called nft.
  const folders = `${process.env.PATH}:/usr/sbin:/sbin`.split(':').filter((folder) => !folder.includes('node_modules'));
  const installed = (program) =>
    program.startsWith('/') ? existsSync(program) : folders.some((folder) => existsSync(join(folder, program)));
  const { lab, guest, demo, debug } = JSON.parse(readFileSync('lab/programs.json', 'utf8'));
  const more = {
    '--test': TEST_PROGRAMS,
    '--long': { ...TEST_PROGRAMS, ...LONG_PROGRAMS, ...debug },
    '--package': PACKAGE_PROGRAMS,
  };
  const wanted = { ...ADDON_PROGRAMS, ...lab, ...guest, ...demo, ...more[process.argv[2]] };
  const missing = [
    ...new Set(
      Object.keys(wanted)
        .filter((program) => !installed(program))
        .map((program) => wanted[program]),
    ),
  ];
  if (!missing.length) return false;
  if (!installed('apt-get')) return say(`there is no apt-get to install what Debian calls ${missing.join(', ')}`);

  say(`installing Debian packages: ${missing.join(', ')}`);
  const apt = [...(process.getuid() === 0 ? [] : ['sudo', 'DEBIAN_FRONTEND=noninteractive']), 'apt-get', '-q'];
  run([...apt, 'update'], { isHarmless: true }); // it fails if any one source does
  if (!run([...apt, 'install', '-y', '--no-install-recommends', '-o', 'Dpkg::Use-Pty=0', ...missing])) {
    return say(`could not install them, and going on without; as root, run: apt-get install ${missing.join(' ')}`);
  }
  return true;
}

function isOlder(product, ...sources) {
  const newest = (path) =>
    Math.max(
      statSync(path).mtimeMs,
      ...(statSync(path).isDirectory() ? readdirSync(path).map((name) => newest(join(path, name))) : []),
    );
  return !existsSync(product) || sources.some((source) => newest(source) > statSync(product).mtimeMs);
}

const hasNewPackages = !isQuick && installPackages();
if (isOlder('node_modules/.package-lock.json', 'package-lock.json')) {
  say('installing npm packages into node_modules');
  if (!run(['npm', 'ci', '--ignore-scripts', '--include=dev'])) fail('npm ci failed');
}
if (
  hasNewPackages ||
  (!isQuick && isOlder('build/Release/qshare.node', 'native', 'kmod/core', 'kmod/uapi', 'binding.gyp'))
) {
  say('building the addon');
  if (!run([process.execPath, 'scripts/build-addon.js', '--required'])) process.exit(1);
  if (!existsSync('build/Release/qshare.bpf.o')) say(`the eBPF datapath did not build; ${LOG} says why`);
}
if (isOlder('dist/bin/qshare.js', 'src', 'tsconfig.json')) {
  say('compiling TypeScript');
  rmSync('dist', { recursive: true, force: true });
  if (!run(['npm', 'run', '--silent', 'build'])) {
    rmSync('dist', { recursive: true, force: true });
    fail('tsc failed');
  }
}
