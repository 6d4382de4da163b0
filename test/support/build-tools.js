// Compiles the C tools that tests and benchmarks use. It is done outside the guest, where it is quick.
import { mkdir } from 'node:fs/promises';
import { run } from '../../dist/system/programs.js';

await mkdir('build/test', { recursive: true });
for (const [name, source] of Object.entries({
  wire: 'test/support/wire.c',
  traffic: 'test/support/traffic.c',
  packets: 'test/support/packets.c',
})) {
  await run('gcc', ['-O2', '-static', '-Wall', '-Werror', '-o', `build/test/${name}`, source]);
}
const BARE = ['-m32', '-O1', '-ffreestanding', '-nostdlib', '-static', '-fno-pie', '-fno-toplevel-reorder'];
const LAYOUT = '-Wl,-n,-Ttext=0x100000,--build-id=none,--no-warn-rwx-segments';
await run('gcc', [...BARE, LAYOUT, '-Wall', '-Werror', '-o', 'build/test/tiny-guest', 'test/support/tiny-guest.c']);
