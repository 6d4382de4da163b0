/** Makes rosters, and gives each host what it lacks of them. protocol/rosters.ts says what they are. */
import { group } from 'd3-array';
import type { Host } from '../../model/fabric.js';
import type { HostState, ToAgent } from '../../protocol/messages.js';
import { Page, pageNumberOf, type Member } from '../../protocol/rosters.js';
import type { Inventory } from './inventory.js';

/** By the list of their ids that a state has. */
const pagesByIds = new WeakMap<string[], Page[]>();
/** Those that some state still has, so that a page that has not changed is not compressed again. */
const livePages = new Map<string, WeakRef<Page>>();
const forgetting = new FinalizationRegistry<string>((id) => livePages.get(id)?.deref() ?? livePages.delete(id));

function reuse(page: Page): Page {
  const known = livePages.get(page.id)?.deref();
  if (known) return known;
  livePages.set(page.id, new WeakRef(page));
  forgetting.register(page, page.id);
  return page;
}

/** Gives the ids of its pages. */
export function rosterOf(inventory: Inventory, hosts: Host[], vmsOn: (host: Host) => string[] = () => []): string[] {
  const memberOf = (host: Host): Member => [
    host.name,
    inventory.addressOf(host) ?? null,
    inventory.ipsOf(host),
    vmsOn(host),
  ];
  const groups = group(hosts, ({ index }) => pageNumberOf(index));
  const pages = [...groups.values()].map((some) => reuse(new Page(some.map(memberOf))));
  const ids = pages.map(({ id }) => id);
  pagesByIds.set(ids, pages);
  return ids;
}

export function pagesIn({ tenants, fifo }: Pick<HostState, 'tenants' | 'fifo'>): Page[] {
  const rosters = [...tenants.map(({ roster }) => roster?.pages), fifo?.roster];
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
