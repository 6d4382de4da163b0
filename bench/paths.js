import { mean, range } from 'd3-array';
import { generate, TOPOLOGIES } from '../dist/simulator/topologies.js';
import { filled } from '../test/support/datacenter.js';
import { table } from './support/summary.js';

export const about = {
  title: 'Several paths',
  runs: 3,
  method:
    '32 racks of 32 hosts under four spines are filled until 30 tenants are refused. A run is a seed, and figures are ' +
    'means.',
};

const SURVIVABILITIES = [0.5, 0.75];
const FABRICS = {
  'pinned, one leaf': {},
  'all, peer links': { leaves: 2, peerLinks: 2, paths: 'all' },
  'all, no peer link': { leaves: 2, paths: 'all' },
  spread: { leaves: 2, peerLinks: 2, paths: 'spread' },
};

function fill(sizes, survivability, seed) {
  const shape = TOPOLOGIES['leaf-spine'].parse({ racks: 32, rackHosts: 32, spines: 4, queues: 8, ...sizes });
  const { datacenter, timesMs } = filled(generate({ kind: 'leaf-spine', ...shape }), 'qshare', survivability, seed);
  datacenter.bind(datacenter.tenants);
  const linked = [...datacenter.tenants].filter(({ links }) => links.size).length;
  return { vms: datacenter.vms, dedicated: datacenter.bindings.size / linked, placementMs: mean(timesMs) };
}

export default function measure({ seed, runs, say }) {
  say('warming up');
  for (const sizes of Object.values(FABRICS)) fill(sizes, 0.5, 0);
  const rows = SURVIVABILITIES.flatMap((survivability) =>
    Object.entries(FABRICS).map(([fabric, sizes]) => {
      say(`filling ${fabric} at ${survivability}`);
      const results = range(seed, seed + runs).map((each) => fill(sizes, survivability, each));
      const [vms, dedicated, placementMs] = ['vms', 'dedicated', 'placementMs'].map((key) =>
        mean(results, (result) => result[key]),
      );
      return { fabric, survivability, vms, dedicated, placementMs };
    }),
  );
  return { rows };
}

export function describe({ rows }) {
  const pinnedMs = ({ survivability }) => rows.find((row) => row.survivability === survivability).placementMs;
  return table(
    ['Fabric', 'Survivability', 'VMs', 'Dedicated', 'Placement', 'To pinned'],
    rows.map((row) => [
      row.fabric,
      String(row.survivability),
      row.vms.toFixed(0),
      `${(100 * row.dedicated).toFixed(1)}%`,
      `${row.placementMs.toFixed(2)} ms`,
      (row.placementMs / pinnedMs(row)).toFixed(2),
    ]),
  );
}
