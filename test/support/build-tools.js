// Compiles the C tool that the guest's tests use. It is done outside the guest, where it is quick.
import { mkdir } from 'node:fs/promises';
import { run } from '../../dist/system/programs.js';

await mkdir('build/test', { recursive: true });
await run('gcc', ['-O2', '-static', '-Wall', '-Werror', '-o', 'build/test/wire', 'test/support/wire.c']);
