// Two tenants send all the time, while others come and go beside them and daemons are killed at random.
// It lasts an hour, or QSHARE_SOAK_MINUTES.
import test from 'ava';
import { median, range } from 'd3-array';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Refusal } from '../../dist/model/errors.js';
import { randomOf } from '../../dist/simulator/workload.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { startFlows, startLab, stopFlows } from '../support/labs.js';

const DURATION_MS = 60_000 * Number(process.env.QSHARE_SOAK_MINUTES ?? 60);
const SPEED_BPS = 100e6;
const STEADY = { db: { bps: 40e6, host: 'h1' }, web: { bps: 20e6, host: 'h2' } };
const VISITORS = range(4).map((i) => ({ name: `guest${i}`, host: `h${1 + (i % 2)}` }));
const VISITOR_BPS = 5e6;
/** The first is never killed, and the second only in the first third, so that a leak has time to show. */
const WATCHED = ['h2', 'allocator'];

const residentBytes = (pid) => 1024 * /VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1];

/** The longest run of samples under 90% of the guarantee. */
function longestShortfall({ samples }, owedBps) {
  let [longest, sinceMs] = [{ ms: 0 }, undefined];
  for (const { fromMs, toMs, bps } of samples.slice(8)) {
    sinceMs = bps < 0.9 * owedBps ? (sinceMs ?? fromMs) : undefined;
    if (toMs - sinceMs > longest.ms) longest = { ms: Math.round(toMs - sinceMs), sinceMs };
  }
  return longest;
}

test('no guarantee is broken for more than a second, and memory stays flat', async (t) => {
  t.timeout(DURATION_MS + 10 * 60_000);
  const random = randomOf(1, 'idleness');
  const pick = (items) => items[Math.floor(random() * items.length)];
  const lab = await startLab(racksFile([3], { speed: `${SPEED_BPS}bit`, device: { queues: 3, remote: true } }), [
    ...Object.entries(STEADY).map(([name, { bps, host }]) => tenantOf(name, bps, { [host]: 1, h3: 1 })),
    ...VISITORS.map(({ name, host }) => tenantOf(name, VISITOR_BPS, { [host]: 1, h3: 1 })),
  ]);
  t.teardown(lab.stop);
  const seconds = DURATION_MS / 1000 + 300;
  const way = (name, host) => ({ from: lab.vm(name, host), to: lab.vm(name, 'h3'), seconds, sampleSeconds: 0.25 });
  const steady = await startFlows(...Object.entries(STEADY).map(([name, { host }]) => way(name, host)));
  const visitors = VISITORS.map((visitor) => ({ ...visitor, isAdmitted: true, detached: new Set() }));
  t.teardown(() => stopFlows(...steady, ...visitors.flatMap(({ flow }) => flow ?? [])));
  const startMs = performance.now();
  const progress = () => (performance.now() - startMs) / DURATION_MS;

  const events = {
    async traffic(visitor) {
      visitor.flow?.stop();
      const options = { ...way(visitor.name, visitor.host), streams: 16, sampleSeconds: 10 };
      [visitor.flow] = visitor.flow ? [] : await startFlows(options);
    },
    // The VMs of a tenant that is removed go on sending, as best effort.
    async tenant(visitor) {
      const { name, host, isAdmitted } = visitor;
      const size = pick([{ vms: 'auto' }, { vms: 2, hosts: { [host]: 1, h3: 1 } }]);
      await (isAdmitted ? lab.allocator.remove(name) : lab.allocator.add({ name, guarantee: VISITOR_BPS, ...size }));
      visitor.isAdmitted = !isAdmitted;
    },
    async vm({ name, host, isAdmitted, detached }) {
      const vm = lab.vm(name, pick([host, 'h3']));
      if (!detached.has(vm)) await lab.agent(vm.host).detach(vm.interface);
      else if (isAdmitted) await lab.agent(vm.host).attach(vm.interface, name, undefined, undefined, [vm.mac]);
      if (!detached.has(vm)) detached.add(vm);
      else if (isAdmitted) detached.delete(vm);
    },
    async crash() {
      const name = pick(['h1', 'h3', 'tor1', ...(progress() < 1 / 3 ? ['allocator'] : [])]);
      await lab.kill(name);
      await sleep(pick([0, 500, 3000, 8000]));
      await lab.restart(name);
      return name;
    },
  };

  const [happened, memory] = [[], []];
  while (progress() < 1) {
    const [kind, visitor] = [pick(['traffic', 'traffic', 'tenant', 'vm', 'crash']), pick(visitors)];
    const atMs = performance.now();
    // A host that has just been killed may hold a reservation back for a moment.
    const detail = await events[kind](visitor).catch((error) =>
      error instanceof Refusal ? 'refused' : Promise.reject(error),
    );
    happened.push({ atMs, kind, detail: detail ?? visitor.name });
    memory.push({ progress: progress(), bytes: WATCHED.map((name) => residentBytes(lab.daemons[name].pid)) });
    await sleep(2000 * random());
  }

  const counts = Object.keys(events).map(
    (kind) => happened.filter((each) => each.kind === kind && each.detail !== 'refused').length,
  );
  t.log(
    Object.keys(events)
      .map((kind, i) => `${kind}: ${counts[i]}`)
      .join(', '),
  );
  Object.entries(STEADY).forEach(([name, { bps }], i) => {
    const { ms, sinceMs } = longestShortfall(steady[i], bps);
    const before = happened.filter(({ atMs }) => atMs < sinceMs + ms && atMs > sinceMs - 10_000);
    t.log(`${name}: ${(steady[i].meanBps(startMs) / bps).toFixed(2)} of its guarantee, and short for at most ${ms} ms`);
    t.true(steady[i].samples.at(-1).toMs > startMs + DURATION_MS - 1000, `the flow of ${name} has ended`);
    t.true(
      ms <= 1050,
      before.map(({ atMs, kind, detail }) => `${Math.round(atMs - sinceMs)} ms: ${kind} ${detail}`).join('\n'),
    );
  });
  WATCHED.forEach((name, i) => {
    const during = (from) =>
      median(
        memory.filter((each) => each.progress > from && each.progress < from + 0.2),
        ({ bytes }) => bytes[i],
      );
    const [middle, end] = [during(0.45), during(0.8)];
    t.log(`${name}: ${(middle / 1e6).toFixed(1)} MB in the middle, and ${(end / 1e6).toFixed(1)} MB at the end`);
    t.true(end < 1.05 * middle, `${name} has grown`);
  });
  t.true(Math.min(...counts) > DURATION_MS / 60_000);
});
