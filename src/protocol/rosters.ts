/**
 * A roster lists the hosts of a large tenant, or of a large fabric with a fifo switch, and their addresses. In a large
 * fabric, the charts of rate control come in the same way.
 *
 * Each of those hosts needs all of it. So it is made once for them all, compressed, and cut into pages that are named by
 * their content. A state has only the names of the pages, and a host is sent the pages that it lacks.
 */
import { createHash } from 'node:crypto';
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import * as z from 'zod';
import { nameField } from '../model/input/fields.js';
import { validate } from '../model/input/validate.js';
import type { HostState } from './messages.js';
import { addressListSchema, addressSchema, chartSchema, placeSchema } from './rates.js';

/** Up to this many hosts are listed in the state itself. */
export const MOST_LISTED_HOSTS = 128;
const HOSTS_ON_A_PAGE = 128;
const MOST_PAGE_BYTES = 16 << 20;

const contentSchema = z.object({
  /** On a tenant's roster, `vms` has the addresses of only that tenant's. */
  members: z
    .array(placeSchema.extend({ name: nameField, address: addressSchema.optional(), ips: addressListSchema }))
    .optional(),
  chart: chartSchema.optional(),
});
export type Content = z.infer<typeof contentSchema>;

export class Page {
  readonly id: string;
  #packed: string | undefined;

  constructor(readonly content: Content) {
    this.id = createHash('sha256').update(JSON.stringify(content)).digest('base64url').slice(0, 16);
  }

  static unpack(packed: string): Page {
    const text = inflateRawSync(Buffer.from(packed, 'base64'), { maxOutputLength: MOST_PAGE_BYTES }).toString();
    return new Page(validate(contentSchema, JSON.parse(text)));
  }

  get packed(): string {
    return (this.#packed ??= deflateRawSync(JSON.stringify(this.content)).toString('base64'));
  }
}

/** A host's page follows from its place in the fabric, so that one which comes or goes changes no other page. */
export const pageNumberOf = (hostIndex: number) => Math.floor(hostIndex / HOSTS_ON_A_PAGE);

export function pageIdsIn({ tenants, rates }: Pick<HostState, 'tenants' | 'rates'>): string[] {
  return [...new Set([...tenants.flatMap(({ roster }) => roster?.pages ?? []), ...(rates?.pages ?? [])])];
}

/** The state as it would be with every host listed. */
function withPagesListed(state: HostState, host: string, contentOf: (id: string) => Content): HostState {
  const { feedback, steering, rates } = state;
  const hostIps = { ...steering?.hostIps };
  const known = new Map(Object.entries(feedback?.addresses ?? {}));
  const places = new Map(Object.entries(rates?.places ?? {}));
  const introduce = (ids: string[] = []) => {
    const members = ids.flatMap((id) => contentOf(id).members ?? []);
    for (const { name, address, ips, vms = [], ...place } of members) {
      if (address && name !== host && !known.has(name)) known.set(name, address);
      hostIps[name] = ips;
      places.set(name, { ...place, vms: [...new Set([...(places.get(name)?.vms ?? []), ...vms])] });
    }
    return members;
  };
  introduce(rates?.pages);
  const tenants = state.tenants.map(({ roster, ...tenant }) => {
    const members = introduce(roster?.pages);
    if (!roster?.covers) return tenant;
    const vms = Object.fromEntries(members.map(({ name, vms = [] }) => [name, vms]));
    return { ...tenant, covers: { vms, hosts: roster.covers === 'hosts' ? members.map(({ name }) => name) : [] } };
  });
  const charts = rates ? [rates, ...(rates.pages ?? []).flatMap((id) => contentOf(id).chart ?? [])] : [];
  return {
    ...state,
    tenants,
    feedback: feedback && { ...feedback, addresses: Object.fromEntries(known) },
    steering: steering && { ...steering, hostIps },
    rates: rates && {
      ...rates,
      pages: undefined,
      places: Object.fromEntries(places),
      ports: [...new Map(charts.flatMap(({ ports }) => ports.map((port) => [port.name, port]))).values()],
      routes: Object.fromEntries(charts.flatMap(({ routes }) => Object.entries(routes))),
      contacts: Object.fromEntries(charts.flatMap(({ contacts }) => Object.entries(contacts))),
    },
  };
}

/** An agent's pages: those of the last state that it was sent. */
export class PageShelf {
  #pages = new Map<string, Content>();

  /** Undefined if a page is missing. The agent then says so, and the allocator sends the state again with every page. */
  open(state: HostState, host: string, packed: Record<string, string> = {}): HostState | undefined {
    const pages = new Map<string, Content>();
    for (const id of pageIdsIn(state)) {
      const text = Object.hasOwn(packed, id) ? packed[id] : undefined;
      const content = this.#pages.get(id) ?? (text && Page.unpack(text).content);
      if (!content) return undefined;
      pages.set(id, content);
    }
    this.#pages = pages;
    return pages.size || state.tenants.some(({ roster }) => roster)
      ? withPagesListed(state, host, (id) => this.#pages.get(id) ?? {})
      : state;
  }
}
