// What the `rates` benchmark plays. A scenario's `run` gets a stage, and resolves with a value for each of its `figures`.
// Scenarios of one cloud share a lab, and are played in this order, so those that kill daemons come last.
import { setTimeout as sleep } from 'node:timers/promises';
import { killDaemons } from '../../dist/lab/plain.js';
import { evenSizes, SEARCH, shuffled, sizesFrom } from '../../test/support/sizes.js';
import { mean, quantile } from '../support/summary.js';
import { crowd, hostNames, SERVICE_PORT, site, twoRacks } from './clouds.js';

const FRAME_BYTES_PER_BYTE = 1514 / 1448;
const SMALL_BYTES = 1e5;

const percent = (label, digits = 1) => ({ label: `${label}, %`, scale: 100, digits });
const milliseconds = (label) => ({ label: `${label}, ms`, scale: 1, digits: 2 });
const WORST = percent('Worst tenant, of its guarantee');
const USE = percent('Use of the link');
const RESENT = percent('Segments resent', 2);

const times = (count, client) => Array(count).fill(client);
const timesOf = ({ flows }, name) => flows.filter(({ group }) => group === name).map(({ ms }) => ms);

/** From one of a tenant's VMs to another. */
const flow = ({ lab }, tenant, from, to, more) => ({
  group: tenant,
  at: lab.vm(tenant, to),
  from: [lab.vm(tenant, from)],
  ...more,
});
const hostFlow = ({ lab }, from, to, more) => ({ group: 'host', at: lab.hosts[to], from: [lab.hosts[from]], ...more });

/** Plays until `group` has finished, and refuses to give times if it has not. */
async function finish(stage, group, clients, binMs) {
  const result = await stage.play(clients, 30 * stage.spanMs, { until: group, binMs });
  const count = clients.reduce((sum, client) => sum + (client.group === group ? client.flows.length : 0), 0);
  const { length } = timesOf(result, group);
  if (length < count) throw new Error(`only ${length} of ${count} flows finished`);
  return result;
}

/** Plays for the stage's span, and measures after its first quarter. `owed` maps a group to its share of the link. */
async function contend(stage, clients, owed) {
  const { bps, resent } = await stage.play(clients, stage.spanMs);
  const shareOf = (group) => bps(group, stage.spanMs / 4) / stage.speedBps;
  const shares = Object.entries(owed).map(([group, share]) => [group, shareOf(group) / share]);
  return {
    ...Object.fromEntries(shares),
    worst: Math.min(...shares.map(([, share]) => share)),
    use: shareOf(undefined),
    resent,
  };
}

/** Each fills one port: the link to h7, or the trunk and no host's link. */
const RIVALS = {
  incast: (stage) => [
    ...hostNames(6).flatMap((host) => times(4, flow(stage, 'many', host, 'h7'))),
    ...times(4, hostFlow(stage, 'h4', 'h7')),
  ],
  trunk: (stage) => [
    ...[1, 2, 3].flatMap((n) => times(8, flow(stage, 'many', `h${n}`, `h${n + 3}`))),
    ...times(4, hostFlow(stage, 'h3', 'h4')),
  ],
};

function guarantees(stage, port) {
  const lone = [flow(stage, 'big', 'h1', 'h7'), flow(stage, 'web', 'h2', 'h7'), flow(stage, 'small', 'h2', 'h7')];
  const owed = { big: 0.6, many: port === 'trunk' ? 0.15 : 0.05, web: 0.05, small: 0.02 };
  return contend(stage, [...lone, ...RIVALS[port](stage)], owed);
}
const GUARANTEES = { worst: WORST, big: percent('The tenant owed 60%, of that'), use: USE, resent: RESENT };

const KINDS = {
  tenant: {
    label: 'A tenant owed 2%',
    ends: ({ lab }) => ({ at: lab.vm('small', 'h7'), from: [lab.vm('small', 'h2')] }),
  },
  service: { label: 'A service', ends: (stage) => hostFlow(stage, 'h3', 'h7', { port: SERVICE_PORT }) },
  outside: { label: '`outside`', ends: ({ lab }) => ({ at: lab.outside, from: [lab.vm('site', 'h3')] }) },
  vm: { label: "A VM's best effort", ends: ({ lab }) => ({ at: lab.outside, from: [lab.vm('small', 'h7')] }) },
  host: { label: 'A host', ends: (stage) => hostFlow(stage, 'h1', 'h7') },
};
const TRANSFERS = [
  { label: '100 kB', bytes: 1e5, count: 5 },
  { label: '4 MB', bytes: 4e6, count: 3 },
  { label: '100 MB', bytes: 1e8, count: 1 },
];
const REST_MS = 250;

async function fromIdle(stage) {
  const figures = {};
  const loneShares = [];
  for (const [kind, { ends }] of Object.entries(KINDS)) {
    for (const { bytes, count } of TRANSFERS) {
      const wireMs = (8000 * bytes * FRAME_BYTES_PER_BYTE) / stage.speedBps;
      const results = [];
      while (results.length < count) {
        await sleep(REST_MS / count);
        results.push(await finish(stage, kind, [{ ...ends(stage), group: kind, flows: [{ bytes }] }], wireMs / 100));
      }
      const ms = quantile(
        results.flatMap((result) => timesOf(result, kind)),
        0.5,
      );
      figures[`${kind}${bytes}`] = Math.max(1, ms / wireMs);
      if (count === 1) loneShares.push(results[0].bps(kind, 0.2 * wireMs, 0.9 * wireMs) / stage.speedBps);
    }
  }
  return { ...figures, lone: Math.min(...loneShares) };
}

const WAKES = 4;

/** The median time from a wake to the end of the first window in which `big` has 90% of its guarantee, and keeps that on average. */
async function waking(stage, port) {
  const { spanMs, speedBps } = stage;
  const [gapMs, awakeMs] = [spanMs / 5, spanMs / 10];
  const windowMs = Math.max(1, 1e10 / speedBps);
  const binMs = windowMs / 10;
  const wakes = Array.from({ length: WAKES }, (_, i) => gapMs * (i + 1));
  const waker = (startMs) => flow(stage, 'big', 'h1', 'h7', { startMs, stopMs: startMs + awakeMs });
  const { bps } = await stage.play([...wakes.map(waker), ...RIVALS[port](stage)], wakes.at(-1) + awakeMs + 1, {
    binMs,
  });
  const hasIt = (fromMs, toMs) => bps('big', fromMs, toMs) >= 0.9 * 0.6 * speedBps;
  const delays = wakes.map((startMs) => {
    let ms = 0;
    const isServed = () => hasIt(startMs + ms, startMs + ms + windowMs) && hasIt(startMs + ms, startMs + awakeMs);
    while (ms + windowMs < awakeMs && !isServed()) ms += binMs;
    return Math.min(awakeMs, ms + windowMs);
  });
  return quantile(delays, 0.5);
}

const wakeFigures = async (stage) => ({ incast: await waking(stage, 'incast'), trunk: await waking(stage, 'trunk') });
const WAKE_FIGURES = { incast: milliseconds('Beside the incast'), trunk: milliseconds('On the full trunk') };

async function search(stage, beside) {
  const sizes = shuffled(evenSizes(sizesFrom(undefined, SEARCH), 30), stage.random);
  const meanGapMs = (8000 * mean(sizes)) / (0.15 * stage.speedBps);
  const firstMs = beside.length ? stage.spanMs / 4 : 0;
  let startMs = firstMs;
  const clients = sizes.map((bytes) => {
    startMs -= meanGapMs * Math.log(1 - stage.random());
    return flow(stage, 'web', 'h2', 'h7', { startMs, flows: [{ bytes }] });
  });
  const result = await finish(stage, 'web', [...clients, ...beside]);
  return { ms: mean(timesOf(result, 'web')), use: result.bps(undefined, firstMs) / stage.speedBps };
}

const smallP99 = ({ flows }) =>
  quantile(
    flows.flatMap(({ bytes, ms }) => (bytes <= SMALL_BYTES ? ms : [])),
    0.99,
  );

/** A request for 100 bytes, 200 times in a span. */
const pings = ({ spanMs }) => ({
  startMs: spanMs / 4,
  flows: times(200, { bytes: 100, sleepMs: spanMs / 200 }),
});

export const SCENARIOS = {
  idle: {
    title: 'Transfers from idle',
    method:
      'Each kind of traffic sends alone, on a new connection, across the trunk or to the gateway. A figure is a multiple of the ' +
      "time that the frames take at the link's speed, and no less than 1, since a port in the lab can pass a burst at once. " +
      'A run takes the median of five transfers of 100 kB and of three of 4 MB. A lone flow is the middle of the 100 MB.',
    cloud: twoRacks,
    figures: {
      ...Object.fromEntries(
        Object.entries(KINDS).flatMap(([kind, { label }]) =>
          TRANSFERS.map((size) => [`${kind}${size.bytes}`, { label: `${label}, ${size.label}`, scale: 1, digits: 2 }]),
        ),
      ),
      lone: percent('Slowest lone flow, of the link'),
    },
    run: fromIdle,
  },
  incast: {
    title: 'An incast of six hosts',
    method:
      'A tenant owed 5% sends four flows from each of six hosts to the seventh, and a host sends it four of its own. Tenants owed ' +
      '60, 5 and 2% send one flow each to the same host.',
    cloud: twoRacks,
    figures: GUARANTEES,
    run: (stage) => guarantees(stage, 'incast'),
  },
  trunk: {
    title: 'A full trunk',
    method:
      "A tenant owed 15% of the trunk sends 24 flows across it to three hosts, and a host sends four, so that no host's link is " +
      'full. Tenants owed 60, 5 and 2% send one flow each to a fourth.',
    cloud: twoRacks,
    figures: GUARANTEES,
    run: (stage) => guarantees(stage, 'trunk'),
  },
  wake: {
    title: 'A tenant wakes',
    method:
      'The rivals of the incast, or of the full trunk, have the port to themselves. The tenant owed 60% starts a TCP flow four ' +
      'times, for a tenth of the span. The figure is the median time until the end of a window in which it has 90% of its guarantee, ' +
      'and from which it keeps that on average. A window is the time of 1.25 MB on the link, and at least 1 ms. A tenant that ' +
      'never gets there counts as a tenth of the span.',
    cloud: twoRacks,
    figures: WAKE_FIGURES,
    run: wakeFigures,
  },
  'late-wake': {
    title: 'A tenant wakes, and feedback is late',
    method: 'The same, while netem delays each message between the hosts by 1 ms.',
    cloud: twoRacks,
    needsNetem: true,
    needsQShare: true,
    figures: { ...WAKE_FIGURES, delayed: { label: 'Messages delayed', scale: 1, digits: 0 } },
    run: (stage) => stage.withLateFeedback(() => wakeFigures(stage)),
  },
  bursts: {
    title: 'Bursts beside bulk',
    method:
      'The tenant owed 60% sends three bursts, 200 ms apart, beside eight bulk flows to the same host. A burst is 8 MB for each ' +
      '10 Gbit/s of the link, which takes 11.2 ms at the guarantee.',
    cloud: twoRacks,
    figures: { ms: milliseconds('Median burst'), longest: milliseconds('Longest') },
    async run(stage) {
      const flows = times(3, { bytes: Math.round((8e6 * stage.speedBps) / 1e10), sleepMs: 190 });
      const bulk = ['h4', 'h5'].flatMap((host) => times(4, flow(stage, 'many', host, 'h7')));
      const bursts = flow(stage, 'big', 'h1', 'h7', { startMs: stage.spanMs / 4, flows });
      const burstsMs = timesOf(await finish(stage, 'big', [bursts, ...bulk]), 'big');
      return { ms: quantile(burstsMs, 0.5), longest: Math.max(...burstsMs) };
    },
  },
  rested: {
    title: 'Rested senders burst together',
    method:
      'Six hosts each send the seventh 2 ms of the link, at the same moment, four times. The tenant owed 60% sends it UDP at a ' +
      'third of its guarantee meanwhile.',
    cloud: twoRacks,
    figures: { lost: percent("That tenant's packets lost", 3) },
    async run(stage) {
      const { spanMs, speedBps } = stage;
      const bursts = [1, 2, 3, 4].flatMap((n) =>
        hostNames(6).map((host) =>
          flow(stage, 'many', host, 'h7', { startMs: (n * spanMs) / 6, flows: [{ bytes: speedBps / 4000 }] }),
        ),
      );
      const steady = flow(stage, 'big', 'h1', 'h7', { floodBps: 0.2 * speedBps, stopMs: 0.8 * spanMs });
      return { lost: (await stage.play([steady, ...bursts], spanMs)).lost('big') };
    },
  },
  search: {
    title: 'Web search',
    method:
      'A tenant owed 5% asks for 15% of the link, in 30 flows that arrive at random, each on a new connection. Half are under ' +
      '70 kB, and the mean is 1.7 MB. The network is otherwise idle, or carries 16 bulk flows of another tenant owed 5%.',
    cloud: twoRacks,
    figures: { idle: milliseconds('Mean, when idle'), ms: milliseconds('Mean, beside bulk'), use: USE },
    run: async (stage) => ({
      idle: (await search(stage, [])).ms,
      ...(await search(stage, times(16, flow(stage, 'many', 'h3', 'h7')))),
    }),
  },
  'on-off': {
    title: 'On/off traffic',
    method:
      'Four tenants have 120 clients, which fetch flows across the trunk. After each flow there is an even chance of the next at ' +
      'once, or of a sleep. With no delay they would ask for about three times the link. Most flows are under 10 kB, and the mean is 170 kB.',
    cloud: twoRacks,
    figures: { use: USE, resent: RESENT, p99: milliseconds('p99 of flows up to 100 kB') },
    async run(stage) {
      const { random, sizeAt, speedBps, spanMs } = stage;
      const longestSleepMs = 2e11 / speedBps;
      const next = () => ({ bytes: sizeAt(random()), sleepMs: random() < 0.5 ? 0 : longestSleepMs * random() });
      const pairs = [
        ['big', 'h1', 'h7'],
        ['web', 'h2', 'h7'],
        ['small', 'h2', 'h7'],
        ...[1, 2, 3].map((n) => ['many', `h${n}`, `h${n + 3}`]),
      ];
      const length = Math.ceil((8 * spanMs) / longestSleepMs) + 20;
      const clients = pairs.flatMap((pair) =>
        Array.from({ length: 20 }, () =>
          flow(stage, ...pair, { startMs: longestSleepMs * random(), flows: Array.from({ length }, next) }),
        ),
      );
      const result = await stage.play(clients, spanMs);
      return {
        use: result.bps(undefined, spanMs / 4) / speedBps,
        resent: result.resent,
        p99: smallP99(result),
      };
    },
  },
  small: {
    title: 'Small flows',
    method:
      'Five clients of a tenant owed 5% fetch 600 flows of those sizes back to back, while two other tenants use their ' +
      'guarantees, which are 75% of the trunk.',
    cloud: twoRacks,
    figures: { p99: milliseconds('p99 of flows up to 100 kB'), ms: milliseconds('Mean of all flows') },
    async run(stage) {
      const sizes = shuffled(evenSizes(stage.sizeAt, 600), stage.random).map((bytes) => ({ bytes }));
      const paced = (share) => ({ paceBps: Math.round((share * stage.speedBps) / FRAME_BYTES_PER_BYTE) });
      const result = await finish(stage, 'web', [
        ...[0, 1, 2, 3, 4].map((i) =>
          flow(stage, 'web', 'h2', 'h7', { startMs: stage.spanMs / 4, flows: sizes.filter((_, n) => n % 5 === i) }),
        ),
        flow(stage, 'big', 'h1', 'h7', paced(0.6)),
        ...[1, 2, 3].map((n) => flow(stage, 'many', `h${n}`, `h${n + 3}`, paced(0.05))),
      ]);
      return { p99: smallP99(result), ms: mean(timesOf(result, 'web')) };
    },
  },
  spray: {
    title: 'A guest with 200 addresses',
    method: 'A guest sends UDP at the speed of the link, from 200 addresses in turn, to the host of a tenant owed 60%.',
    cloud: twoRacks,
    figures: { worst: percent('That tenant, of its guarantee') },
    run(stage) {
      const spray = flow(stage, 'many', 'h4', 'h7', { floodBps: stage.speedBps, sources: 200 });
      return contend(stage, [flow(stage, 'big', 'h1', 'h7'), spray], { big: 0.6 });
    },
  },
  'dead-receiver': {
    title: "The receiver's agent is dead",
    method: 'The incast, after the agent of the seventh host has been killed.',
    cloud: twoRacks,
    needsQShare: true,
    figures: GUARANTEES,
    prepare: (lab) => lab.kill('h7'),
    run: (stage) => guarantees(stage, 'incast'),
  },
  dead: {
    title: 'Every daemon is dead',
    method:
      'The incast and the full trunk, and then one flow of the tenant owed 2%, after every daemon has been killed.',
    cloud: twoRacks,
    needsQShare: true,
    figures: {
      incast: percent('Worst tenant in the incast, of its guarantee'),
      trunk: percent('Worst tenant on the trunk, of its guarantee'),
      lone: percent('The lone flow, of the link'),
    },
    prepare: (lab) => killDaemons(lab.description),
    run: async (stage) => ({
      incast: (await guarantees(stage, 'incast')).worst,
      trunk: (await guarantees(stage, 'trunk')).worst,
      lone: (await contend(stage, [flow(stage, 'small', 'h2', 'h7')], {})).use,
    }),
  },
  'both-ways': {
    title: 'To the outside and back',
    method:
      'A VM with an `outside` of 60% uploads one flow and downloads one, through a gateway with an agent, beside 16 flows of best ' +
      'effort each way. It also asks the outside for 100 bytes again and again, and so does a service on its host.',
    cloud: site,
    figures: {
      up: percent('Upload, of the guarantee'),
      down: percent('Download, of the guarantee'),
      ping: milliseconds("p99 of the VM's requests"),
      service: milliseconds("p99 of the service's"),
    },
    async run(stage) {
      const { lab, spanMs, speedBps } = stage;
      const [vm, rival, { outside }] = [lab.vm('site', 'h1'), lab.vm('crowd', 'h2'), lab];
      const result = await stage.play(
        [
          { group: 'up', at: outside, from: [vm] },
          { group: 'down', at: vm, from: [outside] },
          ...times(16, { group: 'rival', at: outside, from: [rival] }),
          ...times(16, { group: 'rival', at: rival, from: [outside] }),
          { group: 'ping', at: vm, from: [outside], ...pings(stage) },
          hostFlow(stage, 'h2', 'h1', { group: 'service', port: SERVICE_PORT, ...pings(stage) }),
        ],
        spanMs,
      );
      const shareOf = (group) => result.bps(group, spanMs / 4) / (0.6 * speedBps);
      const p99Of = (group) =>
        quantile(timesOf(result, group).concat(timesOf(result, group).length ? [] : spanMs), 0.99);
      return { up: shareOf('up'), down: shareOf('down'), ping: p99Of('ping'), service: p99Of('service') };
    },
  },
  quiet: {
    title: 'Many quiet senders',
    method:
      'On links of 200 Mbit/s, a tenant owed 80% sends one flow. Its receiving host is also sent 1.2 Mbit/s of UDP by each of ' +
      '60 VMs, as best effort, or 0.45 Mbit/s in each of 16 flows by each of ten hosts.',
    cloud: crowd,
    speedBps: 200e6,
    figures: { vms: percent('Beside the VMs, of its guarantee'), hosts: percent('Beside the hosts, of its guarantee') },
    async run(stage) {
      const { lab, random } = stage;
      const beside = async (senders, floodBps) => {
        const floods = senders.map((from) => ({
          group: 'quiet',
          at: lab.hosts.h11,
          from: [from],
          floodBps,
          startMs: 20 * random(),
        }));
        return (await contend(stage, [flow(stage, 'big', 'h1', 'h11'), ...floods], { big: 0.8 })).worst;
      };
      return {
        vms: await beside(
          lab.vms.filter(({ tenant }) => tenant !== 'big'),
          1.2e6,
        ),
        hosts: await beside(
          hostNames(10).flatMap((host) => times(16, lab.hosts[host])),
          0.45e6,
        ),
      };
    },
  },
};
