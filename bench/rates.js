import { CpuWatch } from '../dist/lab/cpu-watch.js';
import { plainHostQdisc } from '../dist/lab/plain.js';
import { formatRate } from '../dist/model/rate.js';
import { SCENARIOS } from './rates/scenarios.js';
import { hasNetem, openStage, SCHEMES, spanMsAt } from './rates/stage.js';
import { withFastCpu } from './support/clock.js';
import { chosen } from './support/options.js';
import { randomFrom, sizesFrom } from '../test/support/sizes.js';
import { formatSpread, summarise, table } from './support/summary.js';

export const about = {
  title: 'Rate control',
  runs: 5,
  method:
    'Each scenario plays on [a lab of two racks](lab.md#the-lab-of-two-racks), unless it describes another, and ' +
    '`--speed`, `--buffer` and `--congestion` choose its setting. A scenario that measures shares plays for the span ' +
    'that its table states, and leaves out the first quarter.',
};

export const sandbox = { countInstructions: true };

/** In the guest, one CPU plays every host and switch. This gives each about as much as a real core. */
const INSTRUCTIONS_PER_NS = 32;

/** A millisecond of the link, or a little less, as on an ASIC. */
const usualBufferBytes = (speedBps) => (speedBps > 10e9 ? 2e6 : 1e6);

const keyOf = ({ scenario, scheme, congestion, speedBps, bufferBytes }) =>
  [scenario, scheme, congestion, speedBps, bufferBytes].join();

export function check({ scenario, only, congestion = 'cubic' }) {
  return {
    scenarios: chosen('scenario', scenario, Object.keys(SCENARIOS)),
    schemes: chosen('only', only, Object.keys(SCHEMES)),
    congestions: chosen('congestion', congestion, ['cubic', 'bbr']),
  };
}

async function measureCell(scenario, stage, { runs, seed, sizes, say }) {
  const cpuWatch = new CpuWatch();
  const results = [];
  try {
    for (let run = 0; run < runs; run++) {
      results.push(await scenario.run({ ...stage, sizeAt: sizesFrom(sizes), random: randomFrom(1000 * seed + run) }));
      say(
        Object.entries(results.at(-1))
          .map(([key, value]) => `${key} ${Number(value.toPrecision(4))}`)
          .join(', '),
      );
    }
    return { runs, figures: summarise(results), wasShortOfCpu: cpuWatch.stop() !== undefined };
  } finally {
    cpuWatch.stop();
  }
}

/** Plays scenarios of one cloud, on one lab. */
async function measureLab(names, scheme, congestions, options) {
  const { datapath, speed = datapath === 'kmod' ? 10e9 : 1e9, buffer } = options;
  const { cloud, speedBps = speed } = SCENARIOS[names[0]];
  const setting = { scheme, speedBps, bufferBytes: buffer ?? usualBufferBytes(speedBps) };
  const { lab, stageWith } = await openStage({ cloud, ...setting });
  return withFastCpu(INSTRUCTIONS_PER_NS, async () => {
    const cells = [];
    for (const scenario of names) {
      await SCENARIOS[scenario].prepare?.(lab);
      for (const congestion of congestions) {
        const say = (message) => options.say(`${scenario} ${scheme} ${congestion}: ${message}`);
        const cell = await measureCell(SCENARIOS[scenario], stageWith(congestion), { ...options, say });
        cells.push({ scenario, congestion, ...setting, ...cell });
      }
    }
    return cells;
  }).finally(lab.stop);
}

export default async function measure(options) {
  const { scenarios, schemes, congestions } = check(options);
  const canDelay = await hasNetem();
  const canPlay = ({ needsNetem, needsQShare }, { replace }) => (canDelay || !needsNetem) && !(replace && needsQShare);
  const cells = [];
  for (const cloud of new Set(scenarios.map((name) => SCENARIOS[name].cloud))) {
    for (const scheme of schemes) {
      const names = scenarios.filter(
        (name) => SCENARIOS[name].cloud === cloud && canPlay(SCENARIOS[name], SCHEMES[scheme]),
      );
      if (names.length) cells.push(...(await measureLab(names, scheme, congestions, options)));
    }
  }
  if (!cells.length) throw new Error('none of those scenarios can be played here on those schemes');
  return { cells, hostQdisc: await plainHostQdisc() };
}

/** A run replaces only the cells that it measured. */
export function merge(kept, result, commit) {
  const measured = result.cells.map((cell) => ({ ...cell, commit }));
  const cells = new Map([...(kept?.cells ?? []), ...measured].map((cell) => [keyOf(cell), cell]));
  return { ...result, cells: [...cells.values()] };
}

function tableOf({ figures }, cells) {
  const columns = Object.keys(SCHEMES).flatMap((scheme) => cells.find((cell) => cell.scheme === scheme) ?? []);
  return table(
    ['', ...columns.map(({ scheme }) => SCHEMES[scheme].label)],
    [
      ...Object.entries(figures).map(([key, { label, scale, digits }]) => [
        label,
        ...columns.map((cell) => formatSpread(cell.figures[key], scale, digits)),
      ]),
      ['Runs', ...columns.map(({ runs, wasShortOfCpu }) => `${runs}${wasShortOfCpu ? ', short of CPU' : ''}`)],
    ],
  );
}

const settingOf = ({ speedBps, bufferBytes, congestion }) =>
  `${formatRate(speedBps)}, ${bufferBytes / 1e6} MB a port, ${congestion.toUpperCase()}, a span of ${spanMsAt(speedBps)} ms:`;

export function describe({ cells, hostQdisc }) {
  const sorted = cells.toSorted((a, b) => a.speedBps - b.speedBps || b.congestion.localeCompare(a.congestion));
  const sections = Object.entries(SCENARIOS).flatMap(([name, scenario]) => {
    const own = sorted.filter((cell) => cell.scenario === name);
    const tables = [...new Set(own.map(settingOf))].flatMap((setting) => [
      setting,
      tableOf(
        scenario,
        own.filter((cell) => settingOf(cell) === setting),
      ),
    ]);
    return own.length ? [`### ${scenario.title}`, `\`--scenario ${name}\`. ${scenario.method}`, ...tables] : [];
  });
  const queue = hostQdisc === 'fq_codel' ? 'fq_codel' : 'a FIFO of 25 ms, since this kernel has no fq_codel';
  return [`Without QShare, each host's uplink has ${queue}.`, ...sections].join('\n\n');
}
