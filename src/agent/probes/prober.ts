/**
 * agent/probes/ finds out what the fabric really does, by sending packets to other agents in the queue of any DSCP.
 *
 * A probe is answered at once, in the queue of control traffic. The kernel stamps each as it arrives, and the answer says
 * how long the other agent took, so a round trip measures the network alone and needs no synchronised clocks.
 */
import { randomInt, timingSafeEqual } from 'node:crypto';
import { messageOf } from '../../model/errors.js';
import type { Address, HostState } from '../../protocol/messages.js';
import { addon, priorityOf, type Datagram, type StampedSocket } from '../datapath/netlink/addon.js';

const TOKEN_BYTES = 8;
const At = { kind: 8, dscp: 9, id: 10, askedMs: 16, arrivedMs: 24, sentMs: 32, end: 40 } as const;
const ID_BYTES = 6;
const Kind = { question: 1, answer: 2 } as const;
/** Each socket has a port of its own, and so may hash to another path. */
export const SENDING_SOCKETS = 8;
/** The shortest trip to a host is forgotten at this rate, in case its path has become longer. */
const FORGETTING = 1e-5;

export interface Echo {
  /** The DSCP with which the probe arrived. */
  dscp: number;
  /** The probe's round trip, less the shortest that this host has seen to that address. */
  delayMs: number;
}

export class Prober {
  #listening: { socket: StampedSocket; address: Address } | undefined;
  #senders: StampedSocket[] = [];
  #turn = 0;
  /** The newest token is first. Hosts hear of a new token at slightly different times. */
  #tokens: Buffer[] = [];
  #controlDscp = 0;
  #addresses: NonNullable<HostState['feedback']>['addresses'] = {};
  readonly #waiting = new Map<number, (answer: Datagram | undefined) => void>();
  readonly #shortest = new Map<string, { ms: number; atMs: number }>();

  /** Undefined while it cannot listen. */
  get listening(): { socket: StampedSocket; address: Address } | undefined {
    return this.#listening;
  }

  /** Listens on the port after the feedback's. Returns why that failed, if it did. */
  configure({ feedback, steering }: HostState, own: Address | undefined): string | undefined {
    const token = Buffer.from(feedback?.probeToken ?? '', 'hex');
    if (token.length === TOKEN_BYTES && !this.#tokens[0]?.equals(token))
      this.#tokens = [token, ...this.#tokens.slice(0, 1)];
    this.#controlDscp = steering?.controlDscp ?? 0;
    this.#addresses = { ...this.#addresses, ...feedback?.addresses };
    const wanted = own && this.#tokens.length ? { ip: own.ip, port: (own.port + 1) % 0x1_0000 } : undefined;
    if (wanted?.ip === this.#listening?.address.ip) return undefined;
    this.close();
    try {
      const socket = wanted && this.#open(wanted);
      this.#listening = socket && { socket, address: { ip: wanted.ip, port: socket.port } };
      return undefined;
    } catch (error) {
      return `cannot listen for probes on UDP port ${wanted?.port ?? 0}: ${messageOf(error)}`;
    }
  }

  close(): void {
    for (const socket of [this.#listening?.socket, ...this.#senders]) socket?.close();
    for (const settle of this.#waiting.values()) settle(undefined);
    this.#listening = undefined;
    this.#senders = [];
  }

  /** Where a peer takes probes, if it does. */
  addressOf(host: string): Address | undefined {
    const { ip, probePort: port } = (Object.hasOwn(this.#addresses, host) && this.#addresses[host]) || {};
    return ip && port && this.#listening ? { ip, port } : undefined;
  }

  /** Resolves with undefined if no answer comes in time. */
  async probe({ ip, port }: Address, dscp: number, timeoutMs: number): Promise<Echo | undefined> {
    const [token] = this.#tokens;
    if (!this.#listening || !token) return undefined;
    const id = randomInt(2 ** (8 * ID_BYTES) - 1);
    const question = Buffer.alloc(At.end);
    token.copy(question);
    question[At.kind] = Kind.question;
    question.writeUIntLE(id, At.id, ID_BYTES);
    const socket = (this.#senders[this.#turn++ % SENDING_SOCKETS] ??= this.#open({
      ...this.#listening.address,
      port: 0,
    }));
    socket.send(question, ip, port, priorityOf(dscp));
    const answer = await new Promise<Datagram | undefined>((resolve) => {
      // An answer that is waiting behind a long job is read before the probe is given up.
      const timer = setTimeout(() => setImmediate(resolve, undefined), timeoutMs).unref();
      this.#waiting.set(id, (datagram) => {
        clearTimeout(timer);
        resolve(datagram);
      });
    });
    this.#waiting.delete(id);
    return answer && this.#echoOf(ip, answer);
  }

  /** Whether a probe comes back from the queue of control traffic, which tenants cannot fill. */
  async reaches(address: Address, timeoutMs: number): Promise<boolean> {
    return (await this.probe(address, this.#controlDscp, timeoutMs)) !== undefined;
  }

  #echoOf(ip: string, { data, atMs }: Datagram): Echo {
    const heldMs = data.readDoubleLE(At.sentMs) - data.readDoubleLE(At.arrivedMs);
    const tripMs = Math.max(0, atMs - data.readDoubleLE(At.askedMs) - heldMs);
    const known = this.#shortest.get(ip) ?? { ms: tripMs, atMs };
    const shortestMs = Math.min(tripMs, known.ms + FORGETTING * Math.abs(atMs - known.atMs));
    this.#shortest.set(ip, { ms: shortestMs, atMs });
    return { dscp: data.readUInt8(At.dscp), delayMs: tripMs - shortestMs };
  }

  #open({ ip, port }: Address): StampedSocket {
    const socket = new (addon().StampedSocket)(ip, port, () => {
      for (const datagram of socket.take()) this.#hear(socket, datagram);
    });
    return socket;
  }

  /** Only agents have the token, so nobody else can have a host send to an address of their choice. */
  #hear(socket: StampedSocket, datagram: Datagram): void {
    const { data, ip, port, dscp, atMs } = datagram;
    if (data.length !== At.end || !this.#tokens.some((token) => timingSafeEqual(token, data.subarray(0, TOKEN_BYTES))))
      return;
    if (data[At.kind] === Kind.answer) return this.#waiting.get(data.readUIntLE(At.id, ID_BYTES))?.(datagram);
    data[At.kind] = Kind.answer;
    data[At.dscp] = dscp;
    data.copy(data, At.askedMs, At.sentMs);
    data.writeDoubleLE(atMs, At.arrivedMs);
    socket.send(data, ip, port, priorityOf(this.#controlDscp));
  }
}
