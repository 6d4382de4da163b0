// An agent on the devices of one-host.js, with the test in the allocator's place.
import { pino } from 'pino';
import { Agent } from '../../dist/agent/agent.js';
import { HOST } from './module.js';
import { datapath } from './one-host.js';
import { until } from './until.js';

/** `dscps` is by tenant. */
export const stateOf = (dscps, generation = { epoch: 2, serial: 1 }) => ({
  generation,
  mode: 'enforce',
  intervalMs: 3_600_000,
  uplink: { name: 'up0', speedBps: HOST.speedBps, systemBps: HOST.systemBps },
  dscpPool: HOST.dscpPool,
  unreservedDscp: 1,
  tenants: Object.entries(dscps).map(([name, dscp]) => ({
    name,
    dscp,
    vms: 1,
    reservationBps: 1e6,
    guaranteeBps: 1e6,
    limited: false,
  })),
});

export const kernelDscps = async () =>
  Object.fromEntries((await datapath.read()).tenants.map(({ name, dscp }) => [name, dscp]));

let serial = 100;

export async function startAgent(stateDir, more = {}) {
  const allocator = { reports: [], connected: true };
  allocator.listen = (_, hear) => (allocator.say = hear);
  allocator.tell = (state, pages) => allocator.say({ type: 'state', state, pages });
  allocator.send = (report) => allocator.reports.push(report);
  /** Sends a newer state, in which "db" has DSCP 9, and resolves with the first report of it. */
  allocator.order = (change) => {
    const generation = { epoch: 2, serial: ++serial };
    allocator.tell({ ...stateOf({ db: 9 }), ...change, generation });
    return until('it reports', () => allocator.reports.find((each) => each.generation?.serial === generation.serial));
  };
  const options = { host: 'h1', stateDir, libvirtDir: `${stateDir}/none`, ...more };
  return { allocator, agent: await Agent.start(options, datapath, allocator, pino({ level: 'silent' })) };
}
