/**
 * A roster lists the hosts of a large tenant, or of a large fabric with a fifo switch, and their addresses.
 *
 * Each of those hosts needs all of it. So it is made once for them all, compressed, and cut into pages that are named by
 * their content. A state has only the names of the pages, and a host is sent the pages that it lacks.
 */
import { createHash } from 'node:crypto';
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import * as z from 'zod';
import { isAddress } from '../model/addresses.js';
import { nameField } from '../model/input/fields.js';
import { validate } from '../model/input/validate.js';
import { addressSchema, type HostState } from './messages.js';

/** Up to this many hosts are listed in the state itself. */
export const MOST_LISTED_HOSTS = 128;
const HOSTS_ON_A_PAGE = 128;
const MOST_PAGE_BYTES = 16 << 20;

const addresses = z.array(z.string().refine(isAddress));
/** A host's name, where its agent listens, its own IPs, and the addresses of the tenant's VMs on it. */
const membersSchema = z.array(z.tuple([nameField, addressSchema.nullable(), addresses, addresses]));
export type Member = z.infer<typeof membersSchema>[number];

export class Page {
  readonly id: string;
  #packed: string | undefined;

  constructor(readonly members: Member[]) {
    this.id = createHash('sha256').update(JSON.stringify(members)).digest('base64url').slice(0, 16);
  }

  static unpack(packed: string): Page {
    const text = inflateRawSync(Buffer.from(packed, 'base64'), { maxOutputLength: MOST_PAGE_BYTES }).toString();
    return new Page(validate(membersSchema, JSON.parse(text)));
  }

  get packed(): string {
    return (this.#packed ??= deflateRawSync(JSON.stringify(this.members)).toString('base64'));
  }
}

/** A host's page follows from its place in the fabric, so that one which comes or goes changes no other page. */
export const pageNumberOf = (hostIndex: number) => Math.floor(hostIndex / HOSTS_ON_A_PAGE);

type Rostered = Pick<HostState, 'tenants' | 'fifo' | 'feedback' | 'steering'>;

export function pageIdsIn({ tenants, fifo }: Rostered): string[] {
  return [...new Set([...tenants.flatMap(({ roster }) => roster?.pages ?? []), ...(fifo?.roster ?? [])])];
}

/** The state as it would be with every host listed. `membersOf` throws for a page that it lacks. */
function withRostersListed<S extends Rostered>(state: S, host: string, membersOf: (id: string) => Member[]): S {
  const hostIps = { ...state.steering?.hostIps };
  const known = new Map(Object.entries(state.feedback?.addresses ?? {}));
  const introduce = (members: Member[]) => {
    const others = members.filter(([name]) => name !== host);
    for (const [name, address] of others) if (address && !known.has(name)) known.set(name, address);
    return others.map(([name]) => name);
  };
  const tenants = state.tenants.map(({ roster, ...tenant }) => {
    if (!roster) return tenant;
    const members = roster.pages.flatMap(membersOf);
    const peers = tenant.limited || tenant.probed ? introduce(members) : undefined;
    for (const [name, , ips] of roster.covers ? members : []) hostIps[name] = ips;
    const covers = roster.covers && {
      vms: [...new Set(members.flatMap(([, , , vms]) => vms))],
      hosts: roster.covers === 'hosts' ? members.map(([name]) => name) : [],
    };
    return { ...tenant, ...(tenant.limited && { peers }), ...(covers && { covers }) };
  });
  const { fifo, feedback, steering } = state;
  return {
    ...state,
    tenants,
    ...(fifo?.roster && {
      fifo: { arbiters: fifo.arbiters, map: fifo.map, peers: introduce(fifo.roster.flatMap(membersOf)) },
    }),
    ...(feedback && { feedback: { ...feedback, addresses: Object.fromEntries(known) } }),
    ...(steering && { steering: { ...steering, hostIps } }),
  };
}

/** An agent's pages: those of the last state that it was sent. */
export class PageShelf {
  #pages = new Map<string, Member[]>();

  /** Undefined if it lacks a page. The agent then says so, and the allocator sends the state again with every page. */
  open(state: HostState, host: string, packed: Record<string, string> = {}): HostState | undefined {
    const pages: [string, Member[]][] = [];
    for (const id of pageIdsIn(state)) {
      const text = Object.hasOwn(packed, id) ? packed[id] : undefined;
      const members = this.#pages.get(id) ?? (text && Page.unpack(text).members);
      if (!members) return undefined;
      pages.push([id, members]);
    }
    this.#pages = new Map(pages);
    return pages.length || state.tenants.some(({ roster }) => roster)
      ? withRostersListed(state, host, (id) => this.#pages.get(id) ?? [])
      : state;
  }
}
