import { cpus } from 'node:os';
import { formatSpread, summarise, table } from './support/summary.js';
import { play } from '../test/support/traffic.js';

export const about = {
  title: 'Throughput',
  runs: 5,
  method:
    'Ten VMs send TCP, shaped to 2 Gbit/s and then as fast as they can. Stock is nftables with HTB. The CPU includes ' +
    'both ends of the TCP.',
};

export const sandbox = { datapath: 'bpf' };

const VMS = 10;
const idleSeconds = () => cpus().reduce((sum, { times }) => sum + times.idle, 0) / 1000;

export default async function measure({ runs }) {
  const [{ ENFORCERS, quieten }, { ip, macOf }] = [
    await import('./support/enforcers.js'),
    await import('../test/support/sandbox.js'),
  ];
  quieten();
  const nodes = [...Array.from({ length: VMS }, (_, i) => `v${i}`), 'up0'].map((name, i) => ({
    name,
    netns: `bench-${name}`,
    ip: `192.0.2.${i + 1}`,
  }));
  await ip('', 'link add br0 up type bridge');
  for (const { name, netns, ip: address } of nodes) {
    await ip(
      '',
      `netns add ${netns}`,
      `link add ${name} up master br0 txqueuelen 1000 type veth peer name eth0 netns ${netns}`,
    );
    await ip(netns, 'link set dev eth0 up', `address add ${address}/24 dev eth0`);
  }
  const clients = nodes.slice(0, VMS).map((vm) => ({ group: 'all', at: nodes[VMS], from: [vm] }));
  const siblingMac = await macOf(nodes[VMS].netns, 'eth0');
  const figures = { stock: [], bpf: [] };
  for (let run = 0; run < runs; run++) {
    for (const system of Object.keys(figures)) {
      const enforcer = await ENFORCERS[system]();
      const at = async (speedBps) => {
        await enforcer.set({ tenants: VMS, speedBps, shared: false, siblingMac });
        const [startMs, idle] = [performance.now(), idleSeconds()];
        const gbps = (await play(clients, 2)).bps() / 1e9;
        return { gbps, cores: cpus().length - (1000 * (idleSeconds() - idle)) / (performance.now() - startMs) };
      };
      const shaped = await at(2e9);
      figures[system].push({ corePerGbps: shaped.cores / shaped.gbps, mostGbps: (await at(400e9)).gbps });
      if (!(await enforcer.counted())) throw new Error(`${system} counted nothing`);
      await enforcer.remove();
    }
  }
  return Object.fromEntries(Object.entries(figures).map(([system, each]) => [system, summarise(each)]));
}

export const describe = ({ stock, bpf }) =>
  table(
    ['', '% of a core per Gbit/s', 'Most Gbit/s'],
    Object.entries({ stock, bpf }).map(([name, each]) => [
      name,
      formatSpread(each.corePerGbps),
      formatSpread(each.mostGbps, 1),
    ]),
  );
