/** What `qshare fabric check` says of a fabric that is valid. */
import { sum } from 'd3-array';
import type { Paths } from '../model/fabric-schema.js';
import { hasLoops, isUplink, peerOf, type Fabric, type Switch } from '../model/fabric.js';
import { isUnwritten } from '../model/levels.js';
import { formatRate } from '../model/rate.js';
import { pathsIn } from '../model/tenant.js';

/** Less of a link than this to reserve is worth a word. */
const LOW_SHARE = 0.85;

export interface SwitchReview extends Pick<
  Switch,
  'name' | 'layer' | 'driver' | 'queues' | 'maxWeight' | 'queueChoice'
> {
  /** Neighbours, once for each cable. */
  up: string[];
  beside: string[];
  down: string[];
  oversubscription: number | undefined;
}

export interface Review {
  hosts: number;
  slots: number;
  links: number;
  multipath: boolean;
  /** `mixed` is pinned, but for the tenants of hosts that have several links. */
  paths: Paths | 'mixed';
  dscps: number[];
  switches: SwitchReview[];
  warnings: string[];
}

function reviewSwitch(device: Switch): SwitchReview {
  const { name, layer, driver, queues, maxWeight, queueChoice, ports } = device;
  const towards = (sign: number) => ports.filter((port) => Math.sign(peerOf(port).node.layer - layer) === sign);
  const neighbours = (sign: number) => towards(sign).map((port) => peerOf(port).node.name);
  const speedBps = (sign: number) => sum(towards(sign), ({ link }) => link.speedBps);
  const ways = { up: neighbours(1), beside: neighbours(0), down: neighbours(-1) };
  const oversubscription = ways.up.length ? speedBps(-1) / speedBps(1) : undefined;
  return { name, layer, driver, queues, maxWeight, queueChoice, ...ways, oversubscription };
}

function doubtsOf(device: Switch): (string | false)[] {
  const { driver, local, netns, remote, redis, queues, ports } = device;
  const isWritten = !isUnwritten(device);
  const [narrow] = ports
    .map(({ link }) => link)
    .sort((a, b) => a.reservableBps / a.speedBps - b.reservableBps / b.speedBps);
  const placed = local || remote || netns !== undefined || redis !== undefined;
  return [
    driver === 'none' && 'has no driver, so nothing is guaranteed there unless someone else sets its queues',
    isWritten && driver !== 'none' && !placed && 'cannot be reached; give it remote: true, local: true or netns: NAME',
    isWritten && queues === 1 && 'has no queue to lend',
    ports.length === 1 && !ports.some(({ link }) => isUplink(link)) && 'has one link, and so carries nothing',
    narrow !== undefined &&
      narrow.reservableBps < LOW_SHARE * narrow.speedBps &&
      `has a link of ${formatRate(narrow.speedBps)} on which weights let tenants reserve only ${formatRate(narrow.reservableBps, 3)}`,
  ];
}

export function review(fabric: Fabric): Review {
  const switches = [...fabric.switches.values()];
  const paths = pathsIn(fabric);
  const doubts = new Map<string, string[]>();
  for (const device of switches) {
    for (const doubt of doubtsOf(device)) if (doubt) doubts.set(doubt, [...(doubts.get(doubt) ?? []), device.name]);
  }
  return {
    hosts: fabric.hosts.size,
    slots: sum(fabric.hosts.values(), ({ slots }) => slots),
    links: fabric.links.length,
    multipath: hasLoops(fabric),
    paths: paths === 'pinned' && [...fabric.hosts.values()].some(({ ports }) => ports.length > 1) ? 'mixed' : paths,
    dscps: fabric.dscps.all,
    switches: switches.map(reviewSwitch).sort((a, b) => b.layer - a.layer),
    warnings: [...doubts].map(
      ([doubt, [first, ...more]]) => `${first ?? ''}${more.length ? `, like ${more.length} more,` : ''} ${doubt}`,
    ),
  };
}
