import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { ip } from '../../test/support/sandbox.js';
import { run } from '../../dist/system/programs.js';
import { quieten } from './enforcers.js';

export const sentByUplink = () => Number(readFileSync('/sys/class/net/up0/statistics/tx_packets', 'utf8'));

const uplinkQdiscs = async (...words) =>
  JSON.parse(await run('tc', ['-s', '-j', 'qdisc', 'show', 'dev', 'up0', ...words]));

export const droppedByUplink = async () => (await uplinkQdiscs('root'))[0]?.drops ?? 0;

/** A leaf that drops some segments of a packet does not tell its root. */
export const hasUplinkDropped = async () => (await uplinkQdiscs()).some(({ drops }) => drops > 0);

/** So many taps, bridged to an uplink that swallows what it is given. `write` takes a run of packets.c. */
export async function bridgeTaps(count) {
  quieten();
  const writer = spawn('prlimit', ['--nofile=8192', 'build/test/packets', String(count)], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const lines = createInterface(writer.stdout)[Symbol.asyncIterator]();
  await lines.next();
  await ip(
    '',
    'link add br0 up type bridge mcast_snooping 0',
    `link add up0 up master br0 txqueuelen 1000 type dummy`,
    ...Array.from({ length: count }, (_, i) => [
      `link set dev v${i} up master br0`,
      `link set dev v${i} type bridge_slave learning off`,
    ]).flat(),
  );
  await run('bridge', ['fdb', 'add', '02:00:00:00:00:02', 'dev', 'up0', 'master', 'static']);
  return {
    async write({ taps, bytes, backlog = 0, count: packets, gapNs = 0 }) {
      writer.stdin.write(`${taps} ${bytes} ${backlog} ${packets} ${Math.round(gapNs)}\n`);
      const [written, sentAtStart, sentAtEnd, elapsedNs, busyNs] = (await lines.next()).value.split(' ').map(Number);
      return { written, sentAtStart, sentAtEnd, elapsedNs, busyNs };
    },
    async remove() {
      writer.stdin.end();
      await once(writer, 'exit');
      await ip('', 'link del up0', 'link del br0');
    },
  };
}
