import { range } from 'd3-array';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import * as z from 'zod';
import { InputError, messageOf } from '../../model/errors.js';
import type { Fabric } from '../../model/fabric.js';
import { countField, fractionField, rateField } from '../../model/input/fields.js';
import { FAULT_DOMAINS } from '../../model/tenant.js';
import { plotsOf } from '../../simulator/plots.js';
import { simulate as run, type Experiment, type Progress, type Simulation } from '../../simulator/simulate.js';
import { ALGORITHM_NAMES, markdownOf, tablesOf } from '../../simulator/tables.js';
import { generate } from '../../simulator/topologies.js';
import { PAPER_WORKLOAD } from '../../simulator/workload.js';
import { readFabric } from '../../system/documents.js';
import { flagName, parseFlags, withNumbers } from '../flags.js';
import { paint, print, say, sections, table } from '../render/output.js';
import { parseTopology, TOPOLOGY_KEYS } from '../topology.js';

interface Flags {
  fabric?: string;
  topology?: string;
  baseline?: boolean;
  out?: string;
  json?: boolean;
}

const listOf = (item: z.ZodType<number, string | number> | typeof rateField) =>
  z
    .string()
    .transform((text): (string | number)[] => text.split(','))
    .pipe(z.array(item))
    .transform((values) => values.toSorted((a, b) => a - b));

const flagsSchema = z.strictObject({
  survivability: listOf(fractionField(0, 0.999)).default([0.5]),
  faultDomain: z.enum(FAULT_DOMAINS).optional(),
  idle: listOf(fractionField(0, 0.99)).default([0.1, 0.3, 0.5, 0.7, 0.9]),
  meanVms: countField(1, 4096).default(PAPER_WORKLOAD.meanVms),
  guarantees: listOf(rateField).default(PAPER_WORKLOAD.guaranteesBps),
  load: fractionField(0.001, 10).optional(),
  refusals: countField(1, 100_000).optional(),
  seed: countField(0, 2 ** 31).default(1),
  runs: countField(1, 1000).default(1),
});

function experimentOf(flags: Flags): Experiment {
  const given = parseFlags(flagsSchema, withNumbers(flags, ['survivability', 'idle', 'guarantees']));
  if (given.load && given.refusals)
    throw new InputError('--refusals ends a fill, and --load asks for arrivals instead');
  return {
    algorithms: flags.baseline ? ['qshare', 'literal'] : ['qshare'],
    survivabilities: [...new Set(given.survivability)],
    faultDomain: given.faultDomain,
    idleShares: [...new Set(given.idle)],
    meanVms: given.meanVms,
    guaranteesBps: given.guarantees,
    load: given.load,
    refusals: given.refusals ?? 30,
    seeds: range(given.seed, given.seed + given.runs),
  };
}

async function fabricOf(flags: Flags): Promise<Fabric> {
  if (flags.fabric === undefined) return generate(parseTopology(flags.topology ?? 'fat-tree', flags, ['seed']));
  const misplaced = ['topology', ...TOPOLOGY_KEYS].find((key) => key !== 'seed' && key in flags);
  if (misplaced)
    throw new InputError(`${flagName([misplaced])} describes a generated fabric, so give no --fabric beside it`);
  return readFabric(flags.fabric);
}

const REDRAW_MS = 100;

/** One line that is redrawn on a terminal, and a line for each run anywhere else. */
function progressLine(): (progress: Progress) => void {
  let lastRun = 0;
  let drawnMs = -Infinity;
  return ({ run, runs, algorithm, survivability, seed, tenants }) => {
    const { isTTY } = process.stderr;
    if (run === lastRun && !(isTTY && performance.now() - drawnMs > REDRAW_MS)) return;
    lastRun = run;
    drawnMs = performance.now();
    const line = `run ${run} of ${runs}: ${ALGORITHM_NAMES[algorithm]}, survivability ${survivability}, seed ${seed}`;
    if (isTTY) process.stderr.write(`\r\x1b[K${line}, ${tenants} tenants`);
    else say(line);
  };
}

function describe(simulation: Simulation): string {
  const { hosts, switches, links } = simulation.fabric;
  return sections(
    `${hosts} hosts, ${switches} switches and ${links} links. Seeds: ${simulation.experiment.seeds.join(' ')}.`,
    ...tablesOf(simulation).map(({ title, header, rows }) => `${paint('cyan', title)}\n${table(header, rows)}`),
  );
}

async function save(folder: string, simulation: Simulation): Promise<void> {
  const files = [
    ['result.json', `${JSON.stringify(simulation, undefined, 2)}\n`] as const,
    ['tables.md', tablesOf(simulation).map(markdownOf).join('\n')] as const,
    ...Object.entries(plotsOf(simulation)).map(([name, svg]) => [`${name}.svg`, svg] as const),
  ];
  for (const [name, text] of files) await writeFile(join(folder, name), text);
  say(`wrote ${files.map(([name]) => name).join(', ')} in ${folder}`);
}

export async function simulate(flags: Flags): Promise<void> {
  const { out } = flags;
  const experiment = experimentOf(flags);
  const fabric = await fabricOf(flags);
  const isOnTrees =
    (fabric.spec.paths ?? 'pinned') === 'pinned' && [...fabric.hosts.values()].every(({ ports }) => ports.length === 1);
  if (flags.baseline && !isOnTrees)
    throw new InputError("--baseline is the paper's algorithm, which needs pinned paths and one link on each host");
  if (out !== undefined) {
    await mkdir(out, { recursive: true }).catch((error: unknown) => {
      throw new InputError(`--out: cannot make the folder: ${messageOf(error)}`);
    });
  }
  const simulation = run(fabric, experiment, progressLine());
  if (process.stderr.isTTY) process.stderr.write('\r\x1b[K');
  print(flags, simulation, describe);
  if (out !== undefined) await save(out, simulation);
}
