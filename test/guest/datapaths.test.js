// Choosing between the datapaths, on a kernel whose modules the test can take away.
import test from 'ava';
import { readFileSync, writeFileSync } from 'node:fs';
import { openDatapath } from '../../dist/agent/datapath/choose.js';
import { attempt, run } from '../../dist/system/programs.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { startLab } from '../support/labs.js';
import { HOST } from '../support/module.js';
import { ifindexOf, ip, tc } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { assertTagged } from '../support/uplinks.js';

const MODPROBE = '/proc/sys/kernel/modprobe';
const unload = (name) => until(`${name} unloads`, async () => !/in use/.test((await attempt('rmmod', [name])).stderr));

test('a kernel without HTB or the bpf filter says so, and keeps the qdisc that it has', async (t) => {
  await ip('', 'link add up0 up type veth peer name far0');
  await tc('', 'qdisc add dev up0 root handle 7: tbf rate 1mbit burst 10k limit 10k', 'qdisc add dev up0 clsact');
  const datapath = await openDatapath('bpf');
  const modprobe = readFileSync(MODPROBE);
  t.teardown(() => (writeFileSync(MODPROBE, modprobe), ip('', 'link del up0')));
  writeFileSync(MODPROBE, '/bin/false');
  for (const name of ['sch_htb', 'cls_bpf']) await unload(name);

  const uplink = ifindexOf('up0');
  await t.throwsAsync(datapath.setHost({ ...HOST, uplink }), {
    message: /needs the bpf filter \(CONFIG_NET_CLS_BPF\)/,
  });
  t.is((await datapath.read()).host, undefined);
  await run('modprobe', ['cls_bpf']);
  await datapath.setHost({ ...HOST, uplink });
  await t.throwsAsync(datapath.startQueueing(uplink), { message: /needs HTB \(CONFIG_NET_SCH_HTB\)/ });
  t.regex(await run('tc', ['qdisc', 'show', 'dev', 'up0']), /tbf 7: root/);
});

test('auto takes the module when it can and eBPF when it cannot, and leaves nothing of the other', async (t) => {
  const lab = await startLab(racksFile([2], { expressShare: 0 }), [tenantOf('db', 1e6, { h1: 1, h2: 1 })]);
  t.teardown(lab.stop);
  const qdiscs = () => run('tc', ['-n', lab.hosts.h1.netns, 'qdisc', 'show']);
  const restart = async (choice) => {
    await lab.kill('h1');
    await lab.restart('h1', '--datapath', choice);
    await assertTagged(t, lab);
  };
  t.regex(await qdiscs(), /fq_codel/);

  await restart('auto');
  t.regex(lab.logOf('h1'), /using the kmod datapath: the module is available/);
  t.regex(await qdiscs(), /qshare 5153:/);
  t.notRegex(await qdiscs(), /clsact|htb/);
  await restart('bpf');
  t.notRegex(await qdiscs(), /qshare/);

  await unload('qshare');
  writeFileSync('/sys/module/module/parameters/sig_enforce', '1');
  await restart('auto');
  t.regex(lab.logOf('h1'), /using the bpf datapath: the kernel refused the qshare module/);
});
