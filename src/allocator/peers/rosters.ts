/** Makes rosters, and gives each host what it lacks of them. protocol/rosters.ts says what they are. */
import { group } from 'd3-array';
import type { Host } from '../../model/fabric.js';
import type { HostState, ToAgent } from '../../protocol/messages.js';
import { Page, pageNumberOf, withRostersListed, type Member } from '../../protocol/rosters.js';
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

/** `held` are the pages that the host has. An agent that does not read rosters is sent every host in its state. */
export function stateMessage(state: HostState, host: Host, held: Page[] | 'reads none'): ToAgent {
  const pages = pagesIn(state);
  if (held === 'reads none') {
    const byId = new Map(pages.map(({ id, members }) => [id, members]));
    return { type: 'state', state: withRostersListed(state, host.name, (id) => byId.get(id) ?? []) };
  }
  const lacking = pages.filter((page) => !held.includes(page));
  return {
    type: 'state',
    state,
    ...(lacking.length && { pages: Object.fromEntries(lacking.map(({ id, packed }) => [id, packed])) }),
  };
}
