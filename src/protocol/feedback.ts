/**
 * An agent's UDP port for feedback. The datapath takes the rate controller's datagrams before they get here, so this has
 * only the greetings by which two agents find out that they hear each other. Each is JSON after an HMAC with a key from the
 * allocator, which no tenant has.
 */
import { createHmac, randomUUID, timingSafeEqual } from 'node:crypto';
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';
import * as z from 'zod';
import { messageOf } from '../model/errors.js';
import { QS_FEEDBACK_MAGIC } from '../model/kernel/constants.js';
import type { Address, Contacts } from './rates.js';
import { checkRevision, REVISION } from './revision.js';

export const DEFAULT_FEEDBACK_PORT = 7472;

/** The first bytes of each datagram between two rate controllers. */
export const FEEDBACK_MAGIC = Buffer.from(QS_FEEDBACK_MAGIC, 'latin1');

const MAC_BYTES = 16;

/** A question is answered at once, with its id. */
const greetingSchema = z.object({
  version: z.int(),
  from: z.string(),
  greeting: z.enum(['question', 'answer']),
  id: z.string().max(64),
});
type Greeting = z.output<typeof greetingSchema>;

export class FeedbackChannel {
  address: Address | undefined;
  /** Datagrams that were forged or malformed. */
  refused = 0;
  #socket: Socket | undefined;
  #key = Buffer.alloc(0);
  readonly #addresses = new Map<string, Contacts[string]>();
  /** By the id of a greeting that is yet to be answered. */
  readonly #greeted = new Map<string, (isAnswered: boolean) => void>();

  /** `onFeedback` gets a controller's datagram that came by a way that the datapath does not see. */
  constructor(
    private readonly host: string,
    private readonly onFeedback?: (datagram: Buffer) => void,
  ) {}

  /** A restarted allocator has yet to hear the addresses, so those that are known are kept. */
  configure(key: string, addresses: Contacts): void {
    this.#key = Buffer.from(key, 'hex');
    for (const [host, address] of Object.entries(addresses)) this.#addresses.set(host, address);
  }

  async bind(address: Address | undefined): Promise<void> {
    if (address?.ip === this.address?.ip && (!address?.port || address.port === this.address?.port)) return;
    this.close();
    if (!address) return;
    const socket = createSocket(isIPv6(address.ip) ? 'udp6' : 'udp4');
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

  #post(host: string, content: Pick<Greeting, 'greeting' | 'id'>): void {
    const address = this.#addresses.get(host);
    if (!address) return;
    const body = Buffer.from(JSON.stringify({ version: REVISION, from: this.host, ...content }));
    this.#socket?.send([this.#macOf(host, host, body), body], address.port, address.ip);
  }

  #macOf(peer: string, to: string, body: Buffer): Buffer {
    const own = this.#addresses.get(peer)?.key;
    return createHmac('sha256', own ? Buffer.from(own, 'hex') : this.#key)
      .update(`${to}\0`)
      .update(body)
      .digest()
      .subarray(0, MAC_BYTES);
  }

  #open(datagram: Buffer): Greeting | undefined {
    const body = datagram.subarray(MAC_BYTES);
    // The key depends on the sender, whose name is read without parsing what may be anyone's.
    const [, from] = /^\{"version":\d+,"from":"([\w.-]+)"/.exec(body.toString('latin1', 0, 100)) ?? [];
    if (!this.#key.length || !from) return undefined;
    if (!timingSafeEqual(datagram.subarray(0, MAC_BYTES), this.#macOf(from, this.host, body))) return undefined;
    try {
      const greeting = greetingSchema.parse(JSON.parse(body.toString()));
      checkRevision(from, greeting.version);
      return greeting.from === from ? greeting : undefined;
    } catch {
      return undefined;
    }
  }

  #receive(datagram: Buffer): void {
    if (this.onFeedback && datagram.subarray(0, FEEDBACK_MAGIC.length).equals(FEEDBACK_MAGIC))
      return this.onFeedback(datagram);
    const heard = this.#open(datagram);
    if (!heard) this.refused++;
    else if (heard.greeting === 'question') this.#post(heard.from, { greeting: 'answer', id: heard.id });
    else this.#greeted.get(heard.id)?.(true);
  }
}
