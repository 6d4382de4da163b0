// A guarantee is in frames. iperf counts what TCP has put in order, which after a loss can be a second late.
import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { inside } from './sandbox.js';
import { until } from './until.js';

const ETHERNET_HEADER_BYTES = 14;
/** IPv4, and TCP with timestamps. */
const SEGMENT_HEADER_BYTES = 52;

/** The file has a line of names, and then one of numbers, for each protocol. */
function countersIn(path, protocol) {
  const [names, numbers] = readFileSync(path, 'utf8')
    .split('\n')
    .filter((line) => line.startsWith(`${protocol}:`))
    .map((line) => line.split(' '));
  return Object.fromEntries(names.map((name, i) => [name, Number(numbers[i])]));
}

/** A GSO packet arrives whole, with one set of headers. Only the counters of ECN count its segments. */
function readArrivals({ pid }) {
  const { InReceives } = countersIn(`/proc/${pid}/net/snmp`, 'Ip');
  const { InOctets, InNoECTPkts, InECT0Pkts, InECT1Pkts, InCEPkts } = countersIn(`/proc/${pid}/net/netstat`, 'IpExt');
  const frames = InNoECTPkts + InECT0Pkts + InECT1Pkts + InCEPkts;
  const bytes = InOctets + (frames - InReceives) * SEGMENT_HEADER_BYTES + frames * ETHERNET_HEADER_BYTES;
  return { bits: 8 * bytes, atMs: performance.now() };
}

/**
 * For VMs that receive TCP over IPv4. Resolves with a function that starts a measurement. That returns another, which gives
 * each VM's bit/s since then.
 */
export async function watchArrivals(t, vms) {
  // A process in each VM's namespace lets its counters be read with no delay.
  const processes = vms.map(({ netns }) => spawn(...inside(netns, 'sleep', '900')));
  t.teardown(() => processes.forEach((each) => each.kill()));
  await until('each is in its namespace', () =>
    processes.every(({ pid }) => readFileSync(`/proc/${pid}/comm`, 'utf8') === 'sleep\n'),
  );
  return () => {
    const before = processes.map(readArrivals);
    return () =>
      processes
        .map(readArrivals)
        .map(({ bits, atMs }, i) => (1000 * (bits - before[i].bits)) / (atMs - before[i].atMs));
  };
}
