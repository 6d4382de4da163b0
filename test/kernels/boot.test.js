import test from 'ava';
import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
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

test('a QEMU that crashes is reported with its signal', async (t) => {
  const job = { command: ['true'], kernel: '6.1', stdout: new PassThrough(), say() {} };
  await t.throwsAsync(runInGuest({ ...job, launcher: ['sh', '-c', 'ulimit -c 0; kill -SEGV $$'] }), {
    message: /^the guest stopped before its command did:\nQEMU was ended by SIGSEGV/,
  });
});

test('the second CPU starts only when every device is mapped, and the command has both', async (t) => {
  const stdout = new PassThrough();
  const printed = text(stdout);
  t.is(await runInGuest({ command: ['sh', '-c', 'nproc; dmesg'], kernel: '6.1', stdout, say() {} }), 0);
  stdout.end();
  const [cpus, ...log] = (await printed).split('\n');
  t.is(cpus, '2');
  const mapped = log.findLastIndex((line) => /\] (pci 0000:|virtio-pci|9pnet:)/.test(line));
  const started = log.findIndex((line) => /Booting Node 0 Processor 1|Booting SMP configuration/.test(line));
  t.true(mapped > 0 && started > mapped, log[started]);
});
