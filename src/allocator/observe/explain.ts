/** Why a tenant has the rate that it has. */
import { min } from 'd3-array';
import { nameOf, switchesOf, type Link } from '../../model/fabric.js';
import { reservedOn } from '../../model/hose.js';
import { isUnwritten } from '../../model/levels.js';
import { formatRate } from '../../model/rate.js';
import { needsQueue, type Tenant } from '../../model/tenant.js';
import type { TenantStatus } from '../../protocol/api/answers.js';
import type { PortView, Explanation } from '../../protocol/api/views.js';
import { messagesOf } from '../../protocol/problems/problem.js';
import { unlocatedHostOf } from '../states/coverage.js';
import { Checkup } from './health.js';
import type { Watch } from './monitor.js';
import { usedBpsOf, viewPort } from './ports.js';
import { tenantStatus } from './status.js';
import type { View } from './view.js';

const FULL_SHARE = 0.95;
/** More best effort than a VM's background chatter. */
const NOTABLE_BPS = 100_000;

function tightestOf(view: View, { links }: Tenant, { starvedAt }: Watch): PortView | undefined {
  const { ledger } = view;
  const ranked = [...links.keys()].flatMap(({ ends, speedBps }) =>
    ends.map((port) => ({
      port,
      starved: Number(starvedAt.some((shortfall) => shortfall.port === port.id)),
      used: Math.round((20 * (usedBpsOf(view, port) ?? 0)) / speedBps),
      reserved: ledger.reservedBps(port) / speedBps,
    })),
  );
  const [first] = ranked.sort((a, b) => b.starved - a.starved || b.used - a.used || b.reserved - a.reserved);
  return first && viewPort(view, first.port);
}

function bindingOf({ leases, scores }: View, tenant: Tenant, status: TenantStatus): Explanation['binding'] {
  const scoreOf = (each: Tenant) => Math.round(scores.get(each) ?? 0);
  const because = (reason: string) => ({ reason, score: scoreOf(tenant) });
  if (!needsQueue(tenant)) return because('It reserves no link beyond its own host, so it needs no queue.');
  if (status.pinnedBy) return because(`It stays ${status.queue} until ${status.pinnedBy} answers.`);
  if (status.rebinding) return because('It is changing queues.');
  if (status.queue === 'dedicated')
    return because('It has a queue on every link, and no tenant with a higher score needs one of them.');

  const links = [...tenant.links.keys()];
  const bare = links.find(({ dedicatedQueues }) => !dedicatedQueues);
  const unwritten = links.flatMap(switchesOf).find(isUnwritten);
  if (unwritten)
    return because(`${unwritten.name} is a ${unwritten.driver} switch, which lends no queues. It borrows without one.`);
  if (bare) return because(`${nameOf(bare)} has no queue to lend.`);
  const weakestOn = (link: Link) => {
    const [holder] = leases
      .on(link)
      .flatMap((lease) => lease.tenant ?? [])
      .sort((a, b) => scoreOf(a) - scoreOf(b));
    return holder ? { tenant: holder.spec.name, score: scoreOf(holder), link: nameOf(link) } : [];
  };
  const full = links.filter((link) => leases.on(link).length >= link.dedicatedQueues);
  const [lostTo] = (full.length ? full : links).flatMap(weakestOn).sort((a, b) => b.score - a.score);
  if (!lostTo) return because('No whole weights give it a queue of its own and keep every reservation.');
  const lack = full.length
    ? `Every queue of ${lostTo.link} is lent`
    : `A queue on ${lostTo.link} would need a class, a DSCP or a weight that others hold`;
  return { ...because(`${lack}, and the holder with the lowest score there is ${lostTo.tenant}.`), lostTo };
}

const leastPartOf = ({ links }: Tenant) => min([...links.values()].flat(), (bps) => bps || undefined) ?? 0;

/** What falls outside its reservation, and why. */
function coverageOf(view: View, tenant: Tenant, { name, usage, outside, paths }: TenantStatus) {
  const undeclared = [...tenant.hosts.keys()].flatMap((host) => {
    const macs = view.peers.host(host).usageOf(name, performance.now())?.undeclared;
    return macs
      ? `On ${host.name} it sends from ${macs.join(', ')}, which nobody declared, so traffic to that is best effort.`
      : [];
  });
  const unlocated = unlocatedHostOf(view, tenant);
  const remedy = outside ? '' : ' "outside" buys a guarantee for what goes to a gateway.';
  return [
    usage.bestEffort > NOTABLE_BPS &&
      `It sends ${formatRate(usage.bestEffort, 3)} to addresses that its reservation does not cover. That is best effort, which shares half of what is unreserved with everyone else's.${remedy}`,
    paths === 'spread' &&
      tenant.links.size > 0 &&
      `Its reservation is spread over several paths. Many flows can have all of it, and one flow is sure of as little as ${formatRate(leastPartOf(tenant), 3)}.`,
    ...undeclared,
    unlocated &&
      `${unlocated.name} has not said where its VMs are, so all that it sends counts as reserved, wherever it goes.`,
  ];
}

function obstaclesOf(
  view: View,
  tenant: Tenant,
  status: TenantStatus,
  watch: Watch,
  tightest: PortView | undefined,
): string[] {
  const { peers } = view;
  const { name, vms, attached, gaps, queue } = status;
  const limiting = [...tenant.hosts.keys()].filter((host) => peers.host(host).report?.heldBack?.includes(name));
  const { limit } = tenant.spec;
  const hosts = new Set([...tenant.hosts.keys(), ...view.inventory.hostsOf(name)]);
  const atLimit = [...hosts].filter((host) => peers.host(host).usageOf(name, performance.now())?.limitDrops);
  const isFull = tightest && (tightest.used ?? 0) >= FULL_SHARE * tightest.speed;
  return [
    ...gaps.filter(({ state }) => state !== 'pending').map(({ reason }) => reason),
    ...messagesOf(new Checkup(view).of(tenant).notes),
    limit !== undefined &&
      atLimit.length > 0 &&
      `It is at its "limit" of ${formatRate(limit)} for each VM, on ${atLimit.map((host) => host.name).join(', ')}.`,
    queue === 'shared' &&
      limiting.length > 0 &&
      `The shared queue's limiter holds it back on ${limiting.map((host) => host.name).join(', ')}.`,
    isFull &&
      status.enforced &&
      watch.verdict === 'met' &&
      `It has its guarantee, and ${tightest.port} is full, so there is no more to borrow.`,
    isFull && watch.verdict !== 'met' && `${tightest.port} is full.`,
    ...coverageOf(view, tenant, status),
    attached < vms &&
      `Only ${attached} of its ${vms} ${tenant.spec.service ? 'hosts enforce it' : 'VMs are attached'}.`,
  ].filter((sentence) => typeof sentence === 'string');
}

export function explain(view: View, tenant: Tenant): Explanation {
  const status = tenantStatus(view, tenant);
  const watch = view.monitor.of(tenant.spec.name);
  const { verdict, shortfalls, starvedAt, peak, history, rebindings } = watch;
  const tightest = tightestOf(view, tenant, watch);
  return {
    tenant: status,
    intervalMs: view.timing.intervalMs,
    ...{ verdict, shortfalls, starvedAt, peak, history, rebindings, tightest },
    hosts: [...tenant.hosts].map(([host, vms]) => {
      const {
        txBps: tx = 0,
        rxBps: rx = 0,
        attached = 0,
        outsideBps: outside = 0,
        bestEffortBps: bestEffort = 0,
      } = view.peers.host(host).usageOf(status.name, performance.now()) ?? {};
      const reserved = reservedOn(view.fabric, tenant, host);
      return {
        name: host.name,
        vms,
        attached,
        tx,
        txReserved: reserved.outBps,
        rx,
        rxReserved: reserved.inBps,
        outside,
        bestEffort,
      };
    }),
    heldBackBy: obstaclesOf(view, tenant, status, watch, tightest),
    binding: bindingOf(view, tenant, status),
  };
}
