/** The demo's COMMAND. It plays a scene with QShare, takes QShare out of the lab, and plays it again. */
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { present } from '../../model/errors.js';
import { AllocatorClient } from '../../protocol/api/allocator-client.js';
import type { TenantStatus } from '../../protocol/api/answers.js';
import { Flow } from '../iperf.js';
import type { LabDescription } from '../lab.js';
import { Heartbeat } from '../ping.js';
import { removeQShare } from '../plain.js';
import { SCENES, type Act, type DemoEvent, type SceneSender } from './script.js';
import { serveLabPage } from './web.js';

const FRAME_MS = 500;
const WEB_MINUTES = 10;
const LONGEST_ACT_SECONDS = 60;

const lab = JSON.parse(await readFile(present(process.env.QSHARE_LAB), 'utf8')) as LabDescription;
const scene = present(SCENES.find(({ example }) => process.argv.includes(example)));
const h1 = present(lab.hosts.h1);
const h2 = present(lab.hosts.h2);
const allocator = new AllocatorClient();

function listen({ name, streams, port }: SceneSender): Promise<Flow> {
  const vms = lab.vms.filter(({ tenant }) => tenant === name);
  const [from, to = lab.outside] = vms.length ? vms : [h1, h2];
  return Flow.listen({ from: present(from), to: present(to), streams, port, seconds: LONGEST_ACT_SECONDS });
}

async function play(act: Act, tenantsNow: () => Promise<TenantStatus[]>): Promise<void> {
  const flows = new Map(
    await Promise.all(scene.senders.map(async (sender) => [sender.name, await listen(sender)] as const)),
  );
  const heartbeat = scene.hasHeartbeat ? new Heartbeat(h1, h2, LONGEST_ACT_SECONDS) : undefined;
  const sending = new Map<string, Promise<void>>();
  for (const { name: phase, busy, seconds, settleSeconds } of scene.phases) {
    for (const [name, flow] of flows) {
      if (busy.includes(name) && !sending.has(name)) sending.set(name, flow.send());
      if (!busy.includes(name) && sending.has(name)) flow.stop();
    }
    const emit = async (type: DemoEvent['type'], sinceMs: number, rateOf: (flow: Flow) => number) => {
      const statuses = await tenantsNow();
      const tenants = scene.senders.map(({ name, streams }) => {
        const { guarantee, outside, queue } = present(statuses.find((status) => status.name === name));
        return {
          name,
          flows: busy.includes(name) ? streams : 0,
          guarantee: outside ?? guarantee,
          rate: busy.includes(name) ? Math.round(rateOf(present(flows.get(name))) || 0) : 0,
          queue: act === 'with' ? queue : ('none' as const),
        };
      });
      console.log(
        JSON.stringify({ type, act, phase, tenants, heartbeat: heartbeat?.since(sinceMs) } satisfies DemoEvent),
      );
    };
    const startMs = performance.now();
    while (performance.now() < startMs + 1000 * seconds) {
      await Promise.all([
        sleep(FRAME_MS),
        emit('sample', performance.now() - FRAME_MS, (flow) => flow.samples.at(-1)?.bps ?? 0),
      ]);
    }
    const settledMs = startMs + 1000 * settleSeconds;
    await emit('result', settledMs, (flow) => flow.meanBps(settledMs));
  }
  heartbeat?.stop();
  for (const flow of flows.values()) flow.stop();
  await Promise.all(sending.values());
}

const tenantsNow = () => allocator.list().then(({ tenants, services = [] }) => [...tenants, ...services]);
if (process.argv.includes('web')) {
  const url = await serveLabPage(present(process.env.QSHARE_API).slice('unix:'.length));
  console.error(`qshare: the page is at ${url}, for ${WEB_MINUTES} minutes or until Ctrl-C`);
  while (performance.now() < 60_000 * WEB_MINUTES) await play('with', tenantsNow);
} else {
  const tenants = await tenantsNow();
  await play('with', tenantsNow);
  await removeQShare(lab);
  await play('without', () => Promise.resolve(tenants));
}
