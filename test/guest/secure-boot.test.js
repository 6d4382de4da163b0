// Signatures cannot be made optional again, so this must be the last file that its guest runs.
import test from 'ava';
import { writeFileSync } from 'node:fs';
import { attempt, run } from '../../dist/system/programs.js';
import { qshare, scratch } from '../support/cli.js';
import '../support/sandbox.js';
import { until } from '../support/until.js';

test('a module that the kernel will not trust is explained', async (t) => {
  await until('the module unloads', async () => (await attempt('rmmod', ['qshare'])).status === 0);
  writeFileSync('/sys/module/module/parameters/sig_enforce', '1');
  await t.throwsAsync(run('modprobe', ['qshare']));
  const { status, stderr } = await qshare(['agent', '--datapath', 'kmod', '--state-dir', scratch(t)('state')]);
  t.is(status, 1);
  t.regex(stderr, /Secure Boot.*mokutil --import.*eBPF datapath/);
});
