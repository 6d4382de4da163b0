import { spawnSync } from 'node:child_process';

/** Returns clang's complaint, or undefined if it made the object. */
export function compileBpf(source, object, ...flags) {
  const triplet = spawnSync('gcc', ['-print-multiarch'], { encoding: 'utf8' }).stdout?.trim();
  const args = ['-target', 'bpf', '-mcpu=v3', '-O2', '-g', '-ffreestanding', '-Wall', `-I/usr/include/${triplet}`];
  const { status, stderr } = spawnSync('clang', [...args, ...flags, '-c', source, '-o', object], { encoding: 'utf8' });
  return status === 0 ? undefined : (stderr ?? 'clang is not installed');
}
