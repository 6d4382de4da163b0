// The tables of metrics. A daemon builds its registry afresh for each scrape, and leaves out a metric that has no series.
// So each table is read from a scrape of a daemon that has been given something to say in every metric.
import { pino } from 'pino';
import { COUNTERS } from '../../dist/agent/datapath/datapath.js';
import { serveMetrics } from '../../dist/agent/metrics.js';
import { allocatorFamilies } from '../../dist/allocator/observe/metrics.js';
import { expose } from '../../dist/system/exposition.js';
import { ClockedAllocator, usage } from '../../test/support/clocked-allocator.js';
import { racksFile, tenantOf } from '../../test/support/fabrics.js';
import { code, sentence, table } from './markdown.js';

const METRIC = /^# HELP (?<name>\S+) (?<help>.*)\n# TYPE \S+ (?<type>\w+)\n(?<firstSeries>.*)/gm;
const LABEL = /(?<name>\w+)="(?:[^"\\]|\\.)*"/g;

const metricsIn = (scrape) => [...scrape.matchAll(METRIC)].map(({ groups }) => groups);

function tableOf(scrape) {
  const rows = metricsIn(scrape).map(({ name, help, type, firstSeries }) => [
    code(name),
    type,
    [...firstSeries.matchAll(LABEL)].map(({ groups }) => code(groups.name)).join(', '),
    sentence(help),
  ]);
  return table(['Metric', 'Type', 'Labels', 'Meaning'], rows);
}

/** The fabric has a tenant that sends, a silent host, and a tenant whose terms leave something out. */
async function scrapeAllocator(teardown) {
  const tenants = [tenantOf('db', 100e6, { h1: 1, h2: 1 }), tenantOf('lone', 100e6, { h1: 1 })];
  const allocator = await ClockedAllocator.start({ teardown }, racksFile([2], { device: { driver: 'fifo' } }), tenants);
  const others = { controlBps: 1e6, hostBps: 1e6, unidentifiedBps: 0 };
  allocator.reports.h1 = { tx: 100e6, tenants: [usage('db', 98e6, 0)], others };
  allocator.silent.add('h2');
  await allocator.pass(10);

  const families = await allocatorFamilies(allocator.running.view);
  const scrape = await expose(families);
  const ofEveryDaemon = metricsIn(await expose([]));
  if (metricsIn(scrape).length < families.length + ofEveryDaemon.length)
    throw new Error("one of the allocator's metrics has no series; give it one in scripts/manual/metrics.js");
  return scrape;
}

/** The host has one VM, and control traffic of its own. */
async function scrapeAgent(teardown) {
  const counters = Object.fromEntries(COUNTERS.map((name) => [name, 0]));
  const list = {
    vms: [{ interface: 'vnet0', tenant: 'db', present: true, counters }],
    classes: [{ kind: 'control', counters }],
    unmanaged: [],
    datapath: 'kmod',
    mode: 'enforce',
    enforced: true,
    connected: true,
    refusedFeedback: 0,
    rateControl: { sentMessages: 0, heardMessages: 0, lostClaims: 0, heldLanes: 0 },
    problems: [],
  };
  const agent = { list: async () => list };
  const server = await serveMetrics(agent, { host: '127.0.0.1', port: 0 }, {}, pino({ level: 'silent' }));
  teardown(() => server.close());
  const response = await fetch(`http://127.0.0.1:${server.address().port}/metrics`);
  if (!response.ok) throw new Error(`cannot scrape the agent: ${await response.text()}`);
  return response.text();
}

async function tableFrom(scrapeDaemon) {
  const undoings = [];
  try {
    return tableOf(await scrapeDaemon((undo) => undoings.push(undo)));
  } finally {
    for (const undo of undoings) await undo();
  }
}

export const allocatorMetrics = () => tableFrom(scrapeAllocator);

export const agentMetrics = () => tableFrom(scrapeAgent);
