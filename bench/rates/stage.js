// A lab of one scheme, and what a scenario may ask of it.
import { setTimeout as sleep } from 'node:timers/promises';
import { attempt, run } from '../../dist/system/programs.js';
import { noIsolation, trinity } from '../support/baselines.js';
import { play } from '../../test/support/traffic.js';

const FEEDBACK_PORT = 7472;
const DELAYER = 'qs-delayer';

export const SCHEMES = {
  none: { label: 'Without QShare', device: { driver: 'fifo' }, replace: noIsolation },
  trinity: { label: 'Trinity', device: { driver: 'fifo' }, replace: trinity },
  live: { label: 'Live', device: {} },
  shared: { label: 'Live, no queue to lend', device: { queues: 1 } },
  static: { label: 'Static', device: { driver: 'static' } },
  fifo: { label: 'Fifo', device: { driver: 'fifo' } },
};

/** Long enough for many round trips and losses, and as short as that allows, since an emulated second is dear. */
export const spanMsAt = (speedBps) => Math.max(200, Math.min(2000, 3e12 / speedBps));

export const hasNetem = async () =>
  (await attempt('unshare', ['--net', 'tc', 'qdisc', 'add', 'dev', 'lo', 'root', 'netem'])).status === 0;

/** A message enters the fabric once, at a host's port. The filter comes before that of the lab's cable. */
async function withLateFeedback(lab, file, job) {
  const onSwitches = async (program, commandsOf) => {
    for (const [name, { netns }] of Object.entries(lab.switches)) {
      const ports = file.links.flatMap(({ ends: [near, far] }) =>
        file.hosts[near.split(':')[0]] && far.startsWith(`${name}:`) ? far.split(':')[1] : [],
      );
      await run(program, ['-netns', netns, '-batch', '-'], { input: `${commandsOf(ports).join('\n')}\n` });
    }
  };
  await onSwitches('ip', () => [`link add name ${DELAYER} up type ifb`]);
  await onSwitches('tc', (ports) => [
    `qdisc add dev ${DELAYER} root netem delay 1ms limit 100000`,
    ...ports.map(
      (port) =>
        `filter add dev ${port} ingress prio 1 protocol ip u32 match ip protocol 17 0xff ` +
        `match ip dport ${FEEDBACK_PORT} 0xffff action mirred egress redirect dev ${DELAYER}`,
    ),
  ]);
  const result = await job();
  const delayers = Object.values(lab.switches).map(({ netns }) =>
    run('tc', ['-netns', netns, '-s', '-j', 'qdisc', 'show', 'dev', DELAYER]),
  );
  const delayed = (await Promise.all(delayers)).reduce((sum, text) => sum + JSON.parse(text)[0].packets, 0);
  await onSwitches('tc', (ports) => ports.map((port) => `filter del dev ${port} ingress prio 1`));
  await onSwitches('ip', () => [`link del ${DELAYER}`]);
  return { ...result, delayed };
}

export async function openStage({ cloud, scheme, speedBps, bufferBytes }) {
  const { startLab } = await import('../../test/support/labs.js');
  const { device, replace } = SCHEMES[scheme];
  const { file, tenants } = cloud(speedBps, { ...device, buffer: bufferBytes });
  const lab = await startLab(file, tenants, { intervalMs: 4000 });
  await replace?.(lab).catch(async (error) => {
    await lab.stop();
    throw error;
  });
  const spanMs = spanMsAt(speedBps);
  const stageWith = (congestion) => ({
    lab,
    speedBps,
    spanMs,
    withLateFeedback: (job) => withLateFeedback(lab, file, job),
    async play(clients, ms, options) {
      const result = await play(clients, ms / 1000, { congestion, binMs: spanMs / 100, ...options });
      await sleep(spanMs / 20); // the queues drain
      return result;
    },
  });
  return { lab, stageWith };
}
