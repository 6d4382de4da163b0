/**
 * Notes between the agents of a shared tenant: what a sender wants for each pair, and what its receiver grants and has
 * counted. They are UDP between the hosts' own addresses, in the system queue. Each is JSON after an HMAC with a
 * key from the allocator, which no tenant has, and each is whole, so a lost one is not sent again.
 */
import { createHmac, randomUUID, timingSafeEqual } from 'node:crypto';
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';
import * as z from 'zod';
import { messageOf } from '../model/errors.js';
import { arbitrationSchema, type Arbitration } from './fifo.js';
import type { Address } from './messages.js';
import { checkRevision, REVISION } from './revision.js';

export const DEFAULT_FEEDBACK_PORT = 7472;

/** Hosts trade notes this often, unless one of them has many pairs and says that it is slower. */
export const TICK_MS = 40;
export const SLOWEST_TICK_MS = 320;

/** How much longer to wait for anything from a host with which notes are traded at that pace. */
export const slackMsAt = (everyMs: number) => 2 * (everyMs - TICK_MS);

const MAC_BYTES = 16;
/** Entries in a datagram, so that it fits a frame. */
const ENTRY_BYTES = 1100;
/** An answer counts only if it names something that this host sent so lately. That defeats replays. */
const FRESH_MS = 500;
/** A host that leaves a question unanswered for this long is silent. */
const SILENT_MS = 400;
/** How fast two clocks may drift apart. */
const DRIFT = 2e-4;
/** A peer's clock may go back, if it restarts. */
const FORGET_MS = 5000;

const count = z.number().min(0);

/** Rows of a tenant's name and some counts. A host can get thousands a second, which is too many for a schema each. */
function rowsSchema<Row>(counts: number) {
  const isCount = (value: unknown) => typeof value === 'number' && value >= 0 && value < Infinity;
  const isRow = (row: unknown) =>
    Array.isArray(row) &&
    row.length === 1 + counts &&
    row.every((value, i) => (i ? isCount(value) : typeof value === 'string'));
  return z.custom<Row[]>((rows) => Array.isArray(rows) && rows.every(isRow));
}

const wireSchema = z.object({
  version: z.int(),
  from: z.string(),
  /** On the sender's clock: when it sent this, and between which moments it counted. */
  at: z.tuple([count, count, count]),
  /** The last `at` that it has had from the receiver. */
  echo: count,
  /** The sender's pace. */
  everyMs: z.number().min(TICK_MS).max(SLOWEST_TICK_MS),
  asks: rowsSchema<Note['asks'][number]>(2),
  grants: rowsSchema<Note['grants'][number]>(4),
  arbitration: arbitrationSchema.optional(),
});

/** A greeting finds out whether two agents hear each other. It is answered at once, with its id. */
const greetingSchema = z.object({
  version: z.int(),
  from: z.string(),
  greeting: z.enum(['question', 'answer']),
  id: z.string().max(64),
});
type Greeting = z.output<typeof greetingSchema>;
type Unsigned<Datagram> = Omit<Datagram, 'version' | 'from'>;
const datagramSchema = z.union([wireSchema, greetingSchema]);

export interface Note {
  /** When the counts were read, on the clock of `performance.now()` at whichever end has the note. */
  read: { fromMs: number; toMs: number };
  asks: [tenant: string, pair: number, wantBps: number][];
  grants: [tenant: string, pair: number, bps: number, packets: number, marks: number][];
  /** It is never divided, so on a large fabric its datagram is sent in fragments. */
  arbitration?: Arbitration | undefined;
}

class Peer {
  lastAt = 0;
  heardMs = -Infinity;
  unansweredMs = Infinity;
  /** This clock less the peer's, plus the shortest trip. */
  offsetMs = Infinity;
  everyMs = TICK_MS;
}

/** Divides the rows between datagrams, of which there is at least one. */
function partsOf({ asks, grants }: Note): Pick<Note, 'asks' | 'grants'>[] {
  let part: Pick<Note, 'asks' | 'grants'> = { asks: [], grants: [] };
  let bytes = 0;
  const parts = [part];
  const partFor = (row: unknown[]) => {
    const rowBytes = JSON.stringify(row).length + 1;
    if (bytes + rowBytes > ENTRY_BYTES) {
      part = { asks: [], grants: [] };
      parts.push(part);
      bytes = 0;
    }
    bytes += rowBytes;
    return part;
  };
  for (const row of asks) partFor(row).asks.push(row);
  for (const row of grants) partFor(row).grants.push(row);
  return parts;
}

const stamp = (ms: number) => Math.round((performance.timeOrigin + ms) * 100) / 100;

export class FeedbackChannel {
  address: Address | undefined;
  /** Datagrams that were forged, replayed or malformed. */
  refused = 0;
  /** This host's pace, which each note states. */
  everyMs = TICK_MS;
  #socket: Socket | undefined;
  #key = Buffer.alloc(0);
  readonly #addresses = new Map<string, Address & { key?: string | undefined }>();
  readonly #peers = new Map<string, Peer>();
  /** By the id of a greeting that is yet to be answered. */
  readonly #greeted = new Map<string, (isAnswered: boolean) => void>();
  #handle: ((host: string, note: Note) => void) | undefined;

  constructor(private readonly host: string) {}

  /** A restarted allocator has yet to hear the addresses, so those that are known are kept. */
  configure(key: string, addresses: Record<string, Address & { key?: string | undefined }>): void {
    this.#key = Buffer.from(key, 'hex');
    for (const [host, address] of Object.entries(addresses)) this.#addresses.set(host, address);
  }

  async bind(address: Address | undefined): Promise<void> {
    if (address?.ip === this.address?.ip && (!address?.port || address.port === this.address?.port)) return;
    this.close();
    if (!address) return;
    const family = isIPv6(address.ip) ? 6 : 4;
    // Addresses are never names, and with no look-up a datagram leaves at the moment that it is stamped.
    const socket = createSocket({
      type: `udp${family}`,
      recvBufferSize: 1 << 20,
      lookup: (ip, _options, done) => done(null, ip, family),
    });
    const listening = once(socket, 'listening');
    socket.bind(address.port, address.ip);
    await listening.catch((error: unknown) => {
      socket.close();
      throw new Error(`cannot listen for other agents: ${messageOf(error)}; choose an address with --feedback`);
    });
    // A peer that cannot be reached shows as silent.
    this.#socket = socket.on('error', () => undefined).on('message', (datagram) => this.#receive(datagram));
    this.address = { ip: address.ip, port: socket.address().port };
  }

  close(): void {
    this.#socket?.close();
    this.#socket = this.address = undefined;
  }

  listen(handle: (host: string, note: Note) => void): void {
    this.#handle = handle;
  }

  isSilent(host: string, nowMs: number): boolean {
    if (!this.#socket || !this.#addresses.has(host)) return true;
    return nowMs - this.#peer(host).unansweredMs > SILENT_MS + slackMsAt(this.everyMsWith(host));
  }

  everyMsWith(host: string): number {
    return Math.max(this.everyMs, this.#peer(host).everyMs);
  }

  send(host: string, note: Note): void {
    const { read, asks, arbitration } = note;
    const peer = this.#peer(host);
    const nowMs = performance.now();
    if (asks.length) peer.unansweredMs = Math.min(peer.unansweredMs, nowMs);
    for (const [i, part] of partsOf(note).entries()) {
      this.#post(host, {
        at: [stamp(nowMs), stamp(read.fromMs), stamp(read.toMs)],
        echo: peer.lastAt,
        everyMs: this.everyMs,
        ...part,
        arbitration: i ? undefined : arbitration,
      });
    }
  }

  /** Resolves with whether the host's agent has answered in time. */
  async greet(host: string, timeoutMs: number): Promise<boolean> {
    const id = randomUUID();
    const answered = new Promise<boolean>((resolve) => this.#greeted.set(id, resolve));
    const timer = setTimeout(() => setImmediate(() => this.#greeted.get(id)?.(false)), timeoutMs).unref();
    this.#post(host, { greeting: 'question', id });
    return answered.finally(() => {
      clearTimeout(timer);
      this.#greeted.delete(id);
    });
  }

  #post(host: string, content: Unsigned<z.input<typeof wireSchema>> | Unsigned<Greeting>): void {
    const address = this.#addresses.get(host);
    if (!address) return;
    const body = Buffer.from(JSON.stringify({ version: REVISION, from: this.host, ...content }));
    this.#socket?.send([this.#macOf(host, host, body), body], address.port, address.ip);
  }

  #hearGreeting({ from, greeting, id }: Greeting): void {
    if (greeting === 'question') this.#post(from, { greeting: 'answer', id });
    else this.#greeted.get(id)?.(true);
  }

  #peer(host: string): Peer {
    const peer = this.#peers.get(host) ?? new Peer();
    this.#peers.set(host, peer);
    return peer;
  }

  #macOf(peer: string, to: string, body: Buffer): Buffer {
    const own = this.#addresses.get(peer)?.key;
    return createHmac('sha256', own ? Buffer.from(own, 'hex') : this.#key)
      .update(`${to}\0`)
      .update(body)
      .digest()
      .subarray(0, MAC_BYTES);
  }

  #open(datagram: Buffer): z.output<typeof datagramSchema> | undefined {
    const body = datagram.subarray(MAC_BYTES);
    // The key depends on the sender, whose name is read without parsing what may be anyone's.
    const [, from] = /^\{"version":\d+,"from":"([\w.-]+)"/.exec(body.toString('latin1', 0, 100)) ?? [];
    if (!this.#key.length || !from) return undefined;
    if (!timingSafeEqual(datagram.subarray(0, MAC_BYTES), this.#macOf(from, this.host, body))) return undefined;
    try {
      const note = datagramSchema.parse(JSON.parse(body.toString()));
      checkRevision(from, note.version);
      return note.from === from ? note : undefined;
    } catch {
      return undefined;
    }
  }

  #receive(datagram: Buffer): void {
    const nowMs = performance.now();
    const note = this.#open(datagram);
    if (note && 'greeting' in note) return this.#hearGreeting(note);
    const peer = note && this.#peer(note.from);
    if (!note || !peer || (note.at[0] < peer.lastAt && nowMs - peer.heardMs < FORGET_MS)) {
      this.refused++;
      return;
    }
    const [at, readFrom, readTo] = note.at;
    const sinceMs = nowMs - peer.heardMs;
    peer.offsetMs = Math.min(nowMs - at, sinceMs < FORGET_MS ? peer.offsetMs + DRIFT * sinceMs : Infinity);
    peer.lastAt = at;
    peer.heardMs = nowMs;
    peer.everyMs = note.everyMs;
    const fresh = stamp(nowMs) - note.echo < FRESH_MS + slackMsAt(this.everyMsWith(note.from));
    if (fresh) peer.unansweredMs = Infinity;
    const read = { fromMs: readFrom + peer.offsetMs, toMs: readTo + peer.offsetMs };
    const arbitration = note.arbitration && (fresh ? note.arbitration : { ...note.arbitration, budgets: undefined });
    this.#handle?.(note.from, {
      read,
      asks: note.asks,
      grants: fresh ? note.grants : [],
      ...(arbitration && { arbitration }),
    });
  }
}
