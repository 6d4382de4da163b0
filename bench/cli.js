import { spawnSync } from 'node:child_process';
import { CLI_PATH } from '../dist/system/files.js';
import { quantile } from './support/summary.js';

export const about = {
  title: 'Commands',
  runs: 51,
  method: "Each command is timed from its start to its end, beside bare Node. `plan` places the paper's testbed.",
};

const COMMANDS = {
  node: ['-e', ''],
  help: [CLI_PATH, '--help'],
  plan: [CLI_PATH, 'plan', '--fabric', 'examples/testbed/fabric.yaml', '--tenants', 'examples/testbed/tenants.yaml'],
};

// Such as NODE_EXTRA_CA_CERTS, which adds 90 ms to every start and so flatters the ratios.
const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('NODE_')));

export default function measure({ runs }) {
  const times = { node: [], help: [], plan: [] };
  for (let run = 0; run < runs; run++) {
    for (const [name, args] of Object.entries(COMMANDS)) {
      const startMs = performance.now();
      if (spawnSync(process.execPath, args, { env }).status !== 0) throw new Error(`${name} failed`);
      times[name].push(performance.now() - startMs);
    }
  }
  const [nodeMs, helpMs, planMs] = Object.values(times).map((each) => quantile(each, 0.5));
  return { nodeMs, helpToNode: helpMs / nodeMs, planToNode: planMs / nodeMs };
}

export const describe = ({ nodeMs, helpToNode, planToNode }) =>
  `Bare Node takes ${nodeMs.toFixed(0)} ms; --help ${helpToNode.toFixed(2)} times that, and plan ${planToNode.toFixed(2)}`;
