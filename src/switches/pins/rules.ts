/** The routing rules that make a switch look in the pins' own table first, and the ports at which no route decides. */
import type { Device } from '../driver.js';
import { listJson } from '../iproute.js';
import { OWN_TABLE, PROTOCOL } from './routes.js';

/** Just ahead of the main table, and after any rule of the operator's own that takes the usual place. */
const RULE = `pref 32765 table ${OWN_TABLE} protocol ${PROTOCOL}`;
const FAMILIES = ['-4', '-6'];

/** The flags, for `ip`, of the families that have the rule. A family that the kernel lacks has none. */
export async function ruledFamiliesOf(device: Device): Promise<string[]> {
  const lists = await Promise.all(
    FAMILIES.map((family) => listJson(device, 'ip', `rule show table ${OWN_TABLE}`, [family]).catch(() => [])),
  );
  return FAMILIES.filter((_, i) => lists[i]?.length);
}

interface RuleChange {
  /** The flag for `ip`. */
  family: string;
  command: string;
}

export function ruleChanges(ruled: string[], wanted: (family: string) => boolean): RuleChange[] {
  const wrong = FAMILIES.filter((family) => ruled.includes(family) !== wanted(family));
  return wrong.map((family) => ({ family, command: `rule ${wanted(family) ? 'add' : 'del'} ${RULE}` }));
}

interface LinkDetails {
  ifname: string;
  master?: string;
  linkinfo?: { info_kind?: string };
}

/** Why no route can choose each of these ports, where that is so. */
export async function obstaclesAt(device: Device, ports: string[]): Promise<Map<string, string>> {
  const links = ports.length ? await listJson<LinkDetails>(device, 'ip', 'link show', ['-details']) : [];
  const tunnel = links.find(({ master, linkinfo }) => master && /^(vxlan|geneve)$/.test(linkinfo?.info_kind ?? ''));
  const obstacles = new Map<string, string>();
  for (const port of ports) {
    const { master } = links.find(({ ifname }) => ifname === port) ?? {};
    if (tunnel) obstacles.set(port, `it sends by the tunnel ${tunnel.ifname}, whose outer address no pin can steer`);
    else if (master) obstacles.set(port, `${port} is in ${master}, where no pin can choose it`);
  }
  return obstacles;
}
