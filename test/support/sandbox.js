// Devices and frames for tests. They change the current namespace, so they run only where scripts/test.js has made one.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../dist/system/programs.js';

export const DATAPATH = process.env.QSHARE_SANDBOX;
if (!DATAPATH) throw new Error('this needs a sandbox; use "npm test"');

const WIRE = resolve('build/test/wire');

export const inside = (netns, ...words) =>
  netns ? ['ip', ['netns', 'exec', netns, ...words]] : [words[0], words.slice(1)];

const batch =
  (program) =>
  (netns, ...commands) =>
    run(program, [...(netns ? ['-netns', netns] : []), '-batch', '-'], { input: `${commands.join('\n')}\n` });

/** The first argument is a namespace, or '' for this one. */
export const ip = batch('ip');
export const tc = batch('tc');

export const ifindexOf = (name) => Number(readFileSync(`/sys/class/net/${name}/ifindex`, 'utf8'));

export async function macOf(netns, device) {
  return JSON.parse(await run('ip', ['-netns', netns, '-json', 'link', 'show', device]))[0].address;
}

function framed(messages) {
  return Buffer.concat(messages.flatMap((message) => [Buffer.from(Uint32Array.of(message.length).buffer), message]));
}

const wireOn = (cpu, args) => (cpu === undefined ? [WIRE, args] : ['taskset', ['-c', String(cpu), WIRE, ...args]]);

export function wire(netns, args, messages, cpu = undefined) {
  return run(...wireOn(cpu, args.map(String)), { input: framed(messages), env: { ...process.env, WIRE_NETNS: netns } });
}

function inBackground(netns, cpu, args, frames) {
  const child = spawn(...wireOn(cpu, args.map(String)), {
    env: { ...process.env, WIRE_NETNS: netns },
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  const ended = once(child, 'exit');
  child.stdin.on('error', () => {}).end(framed(frames));
  return () => (child.kill('SIGKILL'), ended);
}

/** Floods in the background. Returns a function that ends it. */
export function flood(netns, device, pps, frames, seconds = 60, cpu = undefined) {
  return inBackground(netns, cpu, ['flood', device, pps, seconds], frames);
}

/** The same as a guest would, with frames that have a virtio-net header. */
export const floodTap = (tap, pps, frames, cpu) => inBackground('', cpu, ['flood-tap', tap, pps, 60], frames);

/** Resolves once tcpdump listens, with a function that stops it and gives the frames. */
export async function capture(netns, device, { filter = '', bytes = 2048, direction = 'in' } = {}) {
  const args = [
    'tcpdump',
    '-i',
    device,
    '-Q',
    direction,
    '-s',
    String(bytes),
    '-B',
    '32768',
    '-Z',
    'root',
    '-w',
    '-',
    filter,
  ];
  const child = spawn(...inside(netns, ...args, '--immediate-mode'), { stdio: ['ignore', 'pipe', 'pipe'] });
  const output = buffer(child.stdout);
  let log = '';
  await new Promise((resolve, reject) => {
    child.stderr.on('data', (text) => (log += text).includes('listening on') && resolve());
    child.once('exit', () => reject(new Error(log)));
  });
  return async () => {
    await sleep(300); // tcpdump leaves unread what is in its buffer at the signal
    child.kill('SIGINT');
    const [pcap] = await Promise.all([output, once(child, 'close')]);
    if (!/^0 packets dropped by kernel/m.test(log)) throw new Error(`the capture is incomplete: ${log}`);
    const frames = [];
    for (let at = 24; at < pcap.length; at += 16 + pcap.readUInt32LE(at + 8)) {
      const frame = pcap.subarray(at + 16, at + 16 + pcap.readUInt32LE(at + 8));
      frames.push(
        Object.assign(frame, {
          atMs: pcap.readUInt32LE(at) * 1e3 + pcap.readUInt32LE(at + 4) / 1e3,
          wireLength: pcap.readUInt32LE(at + 12),
        }),
      );
    }
    return frames;
  };
}

const TAINTS = { 5: 'bad page', 7: 'oops', 9: 'warning', 14: 'soft lockup' };

/** Anything in the kernel's log, or its taint, that an operator would report. */
export async function kernelComplaints() {
  if (!process.env.QSHARE_GUEST) return []; // the machine's own log is not about this test
  const taint = Number(readFileSync('/proc/sys/kernel/tainted', 'utf8'));
  const pattern =
    /WARNING:|BUG|UBSAN|Oops|Call Trace|unregister_netdevice|refcount_t|Objects remaining|still has objects|leak|HTB:|Consider r2q|rcu.*stall/;
  const greeting = /kmemleak: (Kernel memory leak detector initialized|Automatic memory scanning thread)/;
  return [
    ...Object.entries(TAINTS)
      .filter(([bit]) => taint & (1 << bit))
      .map(([, name]) => name),
    ...(await run('dmesg', [])).split('\n').filter((line) => pattern.test(line) && !greeting.test(line)),
  ];
}
