import { CpuWatch } from '../dist/lab/cpu-watch.js';
import { plainHostQdisc } from '../dist/lab/plain.js';
import { formatRate } from '../dist/model/rate.js';
import { SCENARIOS } from './rates/scenarios.js';
import { hasNetem, openStage, SCHEMES, spanMsAt } from './rates/stage.js';
import { withFastCpu } from './support/clock.js';
import { chosen } from './support/options.js';
import { randomFrom, sizesFrom } from './support/sizes.js';
import { formatSpread, summarise, table } from './support/summary.js';

export const about = {
  title: 'Rate control',
  runs: 5,
  method:
    'Each scenario plays on [a lab of two racks](benchmarks.md#rate-control), unless it describes another, and ' +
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

export default async function measure(options) {
  const { datapath, speed = datapath === 'kmod' ? 10e9 : 1e9, buffer, runs, seed, say } = options;
  const { scenarios, schemes, congestions } = check(options);
  const canDelay = await hasNetem();
  const sizeAt = sizesFrom(options.sizes);
  const cells = [];
  for (const cloud of new Set(scenarios.map((name) => SCENARIOS[name].cloud))) {
    for (const scheme of schemes) {
      const isPlayed = ({ needsNetem, needsQShare, ...scenario }) =>
        scenario.cloud === cloud &&
        (canDelay || !needsNetem) &&
        !(SCHEMES[scheme].replace && (needsQShare ?? needsNetem));
      const played = scenarios.filter((name) => isPlayed(SCENARIOS[name]));
      if (!played.length) continue;
      const { speedBps = speed } = SCENARIOS[played[0]];
      const setting = { scheme, speedBps, bufferBytes: buffer ?? usualBufferBytes(speedBps) };
      const stageWith = await openStage({ cloud, ...setting });
      const cpuWatch = new CpuWatch();
      try {
        await withFastCpu(INSTRUCTIONS_PER_NS, async () => {
          for (const scenario of played) {
            await SCENARIOS[scenario].prepare?.(stageWith());
            for (const congestion of congestions) {
              const results = [];
              for (let run = 0; run < runs; run++) {
                const stage = { ...stageWith(congestion), sizeAt, random: randomFrom(1000 * seed + run) };
                results.push(await SCENARIOS[scenario].run(stage));
                const figures = Object.entries(results.at(-1)).map(
                  ([key, value]) => `${key} ${Number(value.toPrecision(4))}`,
                );
                say(`${scenario} ${scheme} ${congestion}: ${figures.join(', ')}`);
              }
              cells.push({ scenario, congestion, ...setting, runs, figures: summarise(results) });
            }
          }
        });
      } finally {
        const warning = cpuWatch.stop();
        if (warning) say(`${scheme}: ${warning}`);
        await stageWith().lab.stop();
      }
    }
  }
  if (!cells.length) throw new Error('none of those scenarios can be played here on those schemes');
  return { cells, hostQdisc: await plainHostQdisc() };
}

/** A run replaces only the cells that it measured. */
export function merge(kept, result) {
  const cells = new Map([...kept.cells, ...result.cells].map((cell) => [keyOf(cell), cell]));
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
      ['Runs', ...columns.map(({ runs }) => String(runs))],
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
