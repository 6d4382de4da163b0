import test from 'ava';
import { PassThrough } from 'node:stream';
import { runInGuest } from '../../dist/lab/guest/boot.js';

test('a guest that spins and never boots is tried three times, and then reported', async (t) => {
  const said = [];
  const running = runInGuest({
    command: ['true'],
    kernel: '6.1',
    stdout: new PassThrough(),
    say: (line) => said.push(line),
    launcher: ['sh', '-c', 'while :; do :; done'],
    bootCpuSeconds: 0.3,
  });
  await t.throwsAsync(running, { message: /^the guest hung in each of 3 boots/ });
  t.is(said.filter((line) => line.endsWith('trying again')).length, 2);
});
