/** The demo's COMMAND. It plays the traffic with QShare, takes QShare out of the lab, and plays it again. */
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { AllocatorClient } from '../allocator/client.js';
import type { TenantStatus } from '../allocator/status.js';
import { Flow } from '../lab/iperf.js';
import type { LabDescription } from '../lab/lab.js';
import { removeQShare } from '../lab/plain.js';
import { present } from '../model/errors.js';
import { PHASES, STREAMS, type Act, type DemoEvent } from './script.js';
import { serveLabPage } from './web.js';

const FRAME_MS = 500;
const WEB_MINUTES = 10;

const lab = JSON.parse(await readFile(present(process.env.QSHARE_LAB), 'utf8')) as LabDescription;
const allocator = new AllocatorClient();

function listen(tenant: string): Promise<Flow> {
  const [from, to] = lab.vms.filter((vm) => vm.tenant === tenant);
  return Flow.listen({ from: present(from), to: present(to), streams: STREAMS.get(tenant), seconds: 60 });
}

async function play(act: Act, tenantsNow: () => Promise<TenantStatus[]>): Promise<void> {
  const flows = new Map(
    await Promise.all([...STREAMS.keys()].map(async (name) => [name, await listen(name)] as const)),
  );
  const sending = new Map<string, Promise<void>>();
  for (const { name: phase, busy, seconds, settleSeconds } of PHASES) {
    for (const [name, flow] of flows) {
      if (busy.includes(name) && !sending.has(name)) sending.set(name, flow.send());
      if (!busy.includes(name) && sending.has(name)) flow.stop();
    }
    const emit = async (type: DemoEvent['type'], rateOf: (flow: Flow) => number) => {
      const tenants = (await tenantsNow()).map(({ name, guarantee, queue }) => ({
        name,
        flows: busy.includes(name) ? (STREAMS.get(name) ?? 0) : 0,
        guarantee,
        rate: busy.includes(name) ? Math.round(rateOf(present(flows.get(name))) || 0) : 0,
        queue: act === 'with' ? queue : ('none' as const),
      }));
      console.log(JSON.stringify({ type, act, phase, tenants } satisfies DemoEvent));
    };
    const startMs = performance.now();
    while (performance.now() < startMs + 1000 * seconds) {
      await Promise.all([sleep(FRAME_MS), emit('sample', (flow) => flow.samples.at(-1)?.bps ?? 0)]);
    }
    await emit('result', (flow) => flow.meanBps(startMs + 1000 * settleSeconds));
  }
  for (const flow of flows.values()) flow.stop();
  await Promise.all(sending.values());
}

const tenantsNow = async () => (await allocator.list()).tenants;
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
