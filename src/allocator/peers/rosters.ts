/** Makes the pages of rosters, and gives each host what it lacks of them. protocol/rosters.ts says what they are. */
import { group } from 'd3-array';
import { lacksAgent, type Host } from '../../model/fabric.js';
import type { Ledger } from '../../placement/ledger.js';
import type { HostState, ToAgent } from '../../protocol/messages.js';
import type { Place } from '../../protocol/rates.js';
import { Page, pageNumberOf, type Content } from '../../protocol/rosters.js';
import { isKnown, siteNumberOf, speedOf } from '../rates/ports.js';
import type { Inventory } from './inventory.js';

/** By the list of their ids that a state has. */
const pagesByIds = new WeakMap<string[], Page[]>();
/** Those that some state still has, so that a page that has not changed is not compressed again. */
const livePages = new Map<string, WeakRef<Page>>();
const forgetting = new FinalizationRegistry<string>((id) => livePages.get(id)?.deref() ?? livePages.delete(id));

export function pageOf(content: Content): Page {
  const page = new Page(content);
  const known = livePages.get(page.id)?.deref();
  if (known) return known;
  livePages.set(page.id, new WeakRef(page));
  forgetting.register(page, page.id);
  return page;
}

/** For a state, from which `pagesIn` can then find the pages. */
export function idsOf(pages: Page[]): string[] {
  const ids = pages.map(({ id }) => id);
  pagesByIds.set(ids, pages);
  return ids;
}

export function placeOf({ fabric }: Ledger, inventory: Inventory, host: Host, vms?: string[]): Place {
  return {
    site: siteNumberOf(fabric, host),
    ...(isKnown(host.ports) && !lacksAgent(host) && { downlinkBps: speedOf(host.ports) }),
    ...(host.gateway && { isGateway: true }),
    macs: inventory.macsOf(host),
    ...(vms?.length && { vms }),
  };
}

export function pagesOfHosts(
  ledger: Ledger,
  inventory: Inventory,
  hosts: Host[],
  vmsOn: (host: Host) => string[],
): Page[] {
  const memberOf = (host: Host) => ({
    name: host.name,
    address: inventory.addressOf(host),
    ips: inventory.ipsOf(host),
    ...placeOf(ledger, inventory, host, vmsOn(host)),
  });
  const groups = group(hosts, ({ index }) => pageNumberOf(index));
  return [...groups.values()].map((some) => pageOf({ members: some.map(memberOf) }));
}

export function pagesIn({ tenants, rates }: Pick<HostState, 'tenants' | 'rates'>): Page[] {
  const rosters = [...tenants.map(({ roster }) => roster?.pages), rates?.pages];
  return rosters.flatMap((ids) => (ids && pagesByIds.get(ids)) ?? []);
}

/** `held` are the pages that the host has. */
export function stateMessage(state: HostState, held: Page[]): ToAgent {
  const lacking = pagesIn(state).filter((page) => !held.includes(page));
  return {
    type: 'state',
    state,
    ...(lacking.length && { pages: Object.fromEntries(lacking.map(({ id, packed }) => [id, packed])) }),
  };
}
