/** This host's part in `qshare verify`. */
import { messageOf } from '../../model/errors.js';
import type { HostState } from '../../protocol/messages.js';
import { DATAGRAM_BYTES, framingOf, LONGEST_LOAD_MS, type Outcome, type Trial } from '../../protocol/trials.js';
import { addon, priorityOf } from '../datapath/netlink/addon.js';
import { SENDING_SOCKETS, type Prober } from './prober.js';

const ANSWER_MS = 1000;
/** If the allocator does not come for the counts, it has gone. */
const LISTEN_MS = 5 * LONGEST_LOAD_MS;
const LOAD_SOCKETS = 32;
/** A load has a thread of the few that Netlink requests also use. */
const MOST_LOADS = 2;

export class Trials {
  #listening: { dropsBefore: number; timer: NodeJS.Timeout } | undefined;
  #loads = 0;

  constructor(private readonly prober: Prober) {}

  /** Never fails. Only a host that enforces can tag a trial's packets. */
  run(trial: Trial, { mode = 'enforce', steering }: Partial<HostState> = {}): Promise<Outcome> {
    if (mode !== 'enforce') return Promise.resolve({ error: `its mode is ${mode}` });
    return this.#run(trial, steering?.controlDscp ?? 0).catch((error: unknown) => ({
      error: messageOf(error).slice(0, 1000),
    }));
  }

  async #run(trial: Trial, controlDscp: number): Promise<Outcome> {
    const { listening } = this.prober;
    if (!listening) throw new Error('it has no address for probes');
    const { socket, address } = listening;
    if (trial.kind === 'probe') {
      const probe = async (dscp: number) => (await this.prober.probe(trial.to, dscp, ANSWER_MS))?.dscp ?? null;
      const byEachPath = (dscp: number) => Promise.all(Array.from({ length: SENDING_SOCKETS }, () => probe(dscp)));
      return { arrivals: await Promise.all(trial.dscps.map(byEachPath)) };
    }
    if (trial.kind === 'load') return this.#load(address.ip, trial, controlDscp);

    const { tallies, drops } = socket.counts();
    const wasOverrun = drops > (this.#listening?.dropsBefore ?? drops);
    clearTimeout(this.#listening?.timer);
    socket.count(trial.kind === 'listen' ? trial.keys : []);
    if (trial.kind === 'count') return { tallies, wasOverrun };
    this.#listening = { dropsBefore: drops, timer: setTimeout(() => socket.count([]), LISTEN_MS).unref() };
    return {};
  }

  /** A load is sent only to an address that has just answered as an agent. */
  async #load(
    from: string,
    { to, durationMs, streams }: Trial & { kind: 'load' },
    controlDscp: number,
  ): Promise<Outcome> {
    if (!(await this.prober.probe(to, controlDscp, ANSWER_MS))) throw new Error(`no agent answers at ${to.ip}`);
    if (this.#loads >= MOST_LOADS) throw new Error('it is already sending a load');
    this.#loads++;
    try {
      const sentBytes = await addon().sendLoad({
        from,
        to: to.ip,
        port: to.port,
        durationMs,
        sockets: LOAD_SOCKETS,
        datagramBytes: DATAGRAM_BYTES,
        streams: streams.map(({ key, dscp, bps }) => ({
          key,
          priority: priorityOf(dscp),
          bytesPerMs: bps / 8000 / framingOf(from),
        })),
      });
      return { sentBytes };
    } finally {
      this.#loads--;
    }
  }
}
