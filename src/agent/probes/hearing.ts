/**
 * Checks that other agents hear this one and answer it, on both of their ports. It runs while the host is idle too, so a
 * firewall shows before traffic depends on what it blocks.
 */
import type { Address } from '../../protocol/messages.js';
import type { Problem } from '../../protocol/problems/problem.js';

/** Of the peers that answer, and again of those that do not: how many are asked in one round. The others have their turn later. */
const MOST_ASKED = 16;
const TRIES = 6;
const TRY_GAP_MS = 250;
const MOST_NAMED = 5;

/** Each question resolves with whether an answer came in time. */
export interface Questions {
  byFeedback(host: string, timeoutMs: number): Promise<boolean>;
  byProbe(address: Address, timeoutMs: number): Promise<boolean>;
}

interface Peer {
  name: string;
  address: Address;
  /** The number of the round in which it was last asked. */
  round: number;
  silentPorts: number[];
}

/** A late answer to an earlier try counts too, since the other agent may only have been busy. */
async function isAnswered(ask: (timeoutMs: number) => Promise<boolean>): Promise<boolean> {
  let answer: (isHeard: boolean) => void = () => undefined;
  for (let left = TRIES; left > 0; left--) {
    const outcome = new Promise<boolean>((resolve) => (answer = resolve));
    // An answer that is waiting behind a long job is read before the try is given up.
    const timer = setTimeout(() => setImmediate(answer, false), TRY_GAP_MS).unref();
    ask(left * TRY_GAP_MS).then(
      (isHeard) => isHeard && answer(true),
      () => undefined,
    );
    if (await outcome.finally(() => clearTimeout(timer))) return true;
  }
  return false;
}

const listed = (items: (string | number)[]) => new Intl.ListFormat('en-GB').format(items.map(String));

export class Hearing {
  #peers = new Map<string, Peer>();
  #round = 0;
  readonly #asking = new Map<Peer, Promise<void>>();

  /** `onNews` is called when `problem` has changed. */
  constructor(
    private readonly host: string,
    private readonly questions: Questions,
    private readonly onNews: () => void,
  ) {}

  /** An agent cannot tell a firewall from a peer that is dead. The allocator can, and so is given the peers' names. */
  get problem(): Problem | undefined {
    const unheard = [...this.#peers.values()].filter(({ silentPorts }) => silentPorts.length);
    if (!unheard.length) return undefined;
    const peers = unheard.map(({ name }) => name).sort();
    const ports = [...new Set(unheard.flatMap(({ silentPorts }) => silentPorts))].sort((a, b) => a - b);
    const named = [...peers.slice(0, MOST_NAMED), ...(peers.length > MOST_NAMED ? ['others'] : [])];
    return { code: 'unheard', message: `no agent answers from ${listed(named)} on UDP ${listed(ports)}`, peers };
  }

  /** Peers that are new, or that have moved, are asked at once. */
  follow(addresses: Record<string, Address>): void {
    const before = this.#peers;
    // Each host starts after its own name, so that on a large fabric every host is asked by some in each round.
    const isEarlier = (name: string) => Number(name < this.host);
    const entries = Object.entries(addresses).sort(([a], [b]) => isEarlier(a) - isEarlier(b) || (a < b ? -1 : 1));
    const news: Peer[] = [];
    this.#peers = new Map();
    for (const [name, address] of entries) {
      const known = before.get(name);
      const isSame =
        known && (['ip', 'port', 'probePort'] as const).every((key) => known.address[key] === address[key]);
      const peer = isSame ? known : { name, address, round: -1, silentPorts: [] };
      this.#peers.set(name, peer);
      if (!isSame) news.push(peer);
    }
    this.#askSome(news);
  }

  /** Call this at each interval. The promise resolves once every peer that is being asked has its verdict. */
  async check(): Promise<void> {
    this.#round++;
    const waiting = [...this.#peers.values()].filter((peer) => !this.#asking.has(peer));
    waiting.sort((a, b) => a.round - b.round);
    this.#askSome(waiting.filter(({ silentPorts }) => silentPorts.length));
    this.#askSome(waiting.filter(({ silentPorts }) => !silentPorts.length));
    await Promise.all(this.#asking.values());
  }

  #askSome(peers: Peer[]): void {
    for (const peer of peers.slice(0, MOST_ASKED)) this.#asking.set(peer, this.#ask(peer));
  }

  async #ask(peer: Peer): Promise<void> {
    const { name } = peer;
    const { ip, port, probePort } = peer.address;
    peer.round = this.#round;
    // A peer with no port for probes reports that itself.
    const [byFeedback, byProbe] = await Promise.all([
      isAnswered((timeoutMs) => this.questions.byFeedback(name, timeoutMs)),
      !probePort || isAnswered((timeoutMs) => this.questions.byProbe({ ip, port: probePort }, timeoutMs)),
    ]);
    this.#asking.delete(peer);
    const before = peer.silentPorts.join();
    peer.silentPorts = [...(byFeedback ? [] : [port]), ...(byProbe || !probePort ? [] : [probePort])];
    if (before === peer.silentPorts.join() || this.#peers.get(name) !== peer) return;
    this.onNews();
    // What has cured one peer has likely cured the others, so each that answers again passes its turn on.
    const next = [...this.#peers.values()].find(
      (other) => other.silentPorts.length && other.round < this.#round && !this.#asking.has(other),
    );
    if (next && !peer.silentPorts.length) this.#askSome([next]);
  }
}
