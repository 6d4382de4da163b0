/** The tc commands that turn one layout into another. */
import {
  BEST_EFFORT_CLASS,
  burstBytes,
  LINK_CLASS,
  MAJOR,
  SYSTEM_CLASS,
  type FoundLayout,
  type HtbClass,
  type Layout,
} from './layout.js';

/**
 * Each of these filters finds the DSCP and looks it up in one table of 64 buckets. They match the EtherType that precedes the
 * network header, which the kernel has moved past one VLAN tag but not past a second.
 */
export const LOOKUPS = [
  { type: '0x0800', mask: '0x00fc0000' },
  { type: '0x86dd', mask: '0x0fc00000' },
].flatMap(({ type, mask }) => [
  `match u16 ${type} 0xffff at -2 link 1: hashkey mask ${mask} at 0`,
  ...['0x8100', '0x88a8'].map(
    (tag) => `match u16 ${tag} 0xffff at -2 match u16 ${type} 0xffff at 2 link 1: hashkey mask ${mask} at 4`,
  ),
]);

/**
 * Frames that are not IP are best effort, but for these, which hosts police: ARP and RARP, and what is for a bridge's own
 * address and is LACP, LLDP, or has a length in place of a type, as STP does.
 */
export const CONTROL_FRAMES = [
  ...['0x0806', '0x8035'].flatMap((type) => [
    `match u16 ${type} 0xffff at -2`,
    ...['0x8100', '0x88a8'].map((tag) => `match u16 ${tag} 0xffff at -2 match u16 ${type} 0xffff at 2`),
  ]),
  ...['0x8809 0xffff', '0x88cc 0xffff', '0 0xf800'].map(
    (type) => `match u16 0x0180 0xffff at -14 match u32 0xc2000000 0xffffff00 at -12 match u16 ${type} at -2`,
  ),
];

export const EMPTY_LAYOUT: FoundLayout = { classes: new Map(), fifos: new Map(), filters: new Map(), nodes: new Map() };

const filterOn = (port: string) => `dev ${port} parent ${MAJOR}: prio 1 protocol all`;

export function createCommands(port: string): string[] {
  return [
    `qdisc replace dev ${port} root handle ${MAJOR}: htb default ${BEST_EFFORT_CLASS}`,
    `filter add ${filterOn(port)} handle 1: u32 divisor 64`,
    ...LOOKUPS.map((lookup) => `filter add ${filterOn(port)} u32 ${lookup}`),
    ...CONTROL_FRAMES.map((match) => `filter add ${filterOn(port)} u32 ${match} flowid ${MAJOR}:${SYSTEM_CLASS}`),
  ];
}

export function deleteCommand(port: string): string {
  return `qdisc del dev ${port} root`;
}

/** tc prints rates to four digits or more. */
const near = (a: number, b: number) => Math.abs(a - b) <= b / 1000 + 8;

function sameClass(minor: string, found: HtbClass | undefined, wanted: HtbClass): boolean {
  if (!found || !near(found.rateBps, wanted.rateBps) || !near(found.ceilBps, wanted.ceilBps)) return false;
  return minor === LINK_CLASS || (found.quantum === wanted.quantum && found.prio === wanted.prio);
}

function classCommand(
  port: string,
  minor: string,
  { rateBps, ceilBps, quantum, prio }: HtbClass,
  mostBurstBytes = Infinity,
): string {
  const burstAt = (bps: number) => Math.min(mostBurstBytes, burstBytes(bps));
  return (
    `class replace dev ${port} parent ${MAJOR}:${minor === LINK_CLASS ? '' : LINK_CLASS} classid ${MAJOR}:${minor} htb ` +
    `rate ${rateBps}bit burst ${burstAt(rateBps)} ceil ${ceilBps}bit cburst ${burstAt(ceilBps)} quantum ${quantum} prio ${prio}`
  );
}

/** A DSCP leaves its old queue first and enters its new one last, so no queue ever has two tenants' packets. */
export function change(port: string, found: FoundLayout, wanted: Layout): { commands: string[]; result: FoundLayout } {
  const nodes = new Map([...found.nodes].filter(([dscp]) => wanted.filters.has(dscp)));
  const nodesOf = (dscp: number) => found.nodes.get(dscp) ?? [];
  const handleOf = (dscp: number, node: number) =>
    `${filterOn(port)} handle 1:${dscp.toString(16)}:${node.toString(16)} u32`;
  const remove = (dscp: number) => nodesOf(dscp).map((node) => `filter del ${handleOf(dscp, node)}`);
  // Adding and then deleting leaves no gap. "filter replace" would do, but makes Linux 6.1 log a warning.
  const point = ([dscp, minor]: [number, string]) => {
    let node = 1;
    while (nodesOf(dscp).includes(node)) node++;
    nodes.set(dscp, [node]);
    return [
      `filter add ${handleOf(dscp, node)} ht 1:${dscp.toString(16)}: match u32 0 0 flowid ${MAJOR}:${minor}`,
      ...remove(dscp),
    ];
  };
  const moved = [...wanted.filters].filter(
    ([dscp, minor]) => found.filters.get(dscp) !== minor || nodesOf(dscp).length > 1,
  );
  const commands = [
    ...[...found.filters.keys()].filter((dscp) => !wanted.filters.has(dscp)).flatMap(remove),
    ...[...wanted.classes]
      .filter(([minor, htb]) => !sameClass(minor, found.classes.get(minor), htb))
      .map(([minor, htb]) => classCommand(port, minor, htb, wanted.mostBurstBytes)),
    ...moved.filter(([, minor]) => minor === BEST_EFFORT_CLASS).flatMap(point),
    ...[...wanted.fifos]
      .filter(
        ([minor, { handle, limitBytes }]) =>
          found.fifos.get(minor)?.handle !== handle || found.fifos.get(minor)?.limitBytes !== limitBytes,
      )
      .map(
        ([minor, { handle, limitBytes }]) =>
          `qdisc replace dev ${port} parent ${MAJOR}:${minor} handle ${handle}: bfifo limit ${limitBytes}`,
      ),
    ...moved.filter(([, minor]) => minor !== BEST_EFFORT_CLASS).flatMap(point),
  ];
  return { commands, result: { ...wanted, fifos: new Map([...found.fifos, ...wanted.fifos]), nodes } };
}
