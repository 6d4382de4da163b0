/** The agent's two ports for other agents: where they listen, and whether the others answer on theirs. */
import { messageOf } from '../../model/errors.js';
import { FeedbackChannel } from '../../protocol/feedback.js';
import type { Address, HostState } from '../../protocol/messages.js';
import type { Problem } from '../../protocol/problems/problem.js';
import type { AgentOptions } from '../context.js';
import type { Datapath } from '../datapath/datapath.js';
import type { NetworkInterface } from '../datapath/netlink/route.js';
import { candidatesOf, chooseAddress } from '../feedback-address.js';
import type { Uplinks } from '../uplink.js';
import { Hearing } from './hearing.js';
import { Prober } from './prober.js';
import { QueueWatch } from './queue-watch.js';
import { Trials } from './trials.js';

/** How long the verdicts of a check stay in the reports of a host that is `off`. */
const CHECK_MS = 5000;

export class PeerPorts {
  readonly #prober = new Prober();
  readonly feedback: FeedbackChannel;
  readonly hearing: Hearing;
  readonly queueWatch: QueueWatch;
  readonly trials = new Trials(this.#prober);
  #checkedMs = -Infinity;
  /** A large fabric has thousands of peers to weigh, so the choice is kept until the state or the host's network changes. */
  #choice: { state: HostState; interfaces: NetworkInterface[]; address: Address | undefined } | undefined;

  /** `onNews` is called when a peer has stopped or started answering. */
  constructor(
    private readonly options: AgentOptions,
    datapath: Datapath,
    onNews: () => void,
  ) {
    const feedback = new FeedbackChannel(options.host, datapath.hearFeedback?.bind(datapath));
    const questions = { byFeedback: feedback.greet.bind(feedback), byProbe: this.#prober.reaches.bind(this.#prober) };
    this.feedback = feedback;
    this.hearing = new Hearing(options.host, questions, onNews);
    this.queueWatch = new QueueWatch(options.host, this.#prober);
  }

  close(): void {
    this.hearing.follow({});
    this.feedback.close();
    this.queueWatch.stop();
    this.#prober.close();
  }

  /** As the allocator passes it on to the other agents. */
  get address(): Address | undefined {
    const { address } = this.feedback;
    const choices = this.#choice?.address?.choices;
    return address && { ...address, probePort: this.#prober.listening?.address.port, ...(choices && { choices }) };
  }

  /** Has the next `configure` ask the peers in `off` too. */
  expectCheck(): void {
    this.#checkedMs = performance.now();
  }

  /** In `off` the agent asks nobody and still answers, so that the others do not take it for a firewall. */
  async configure(state: HostState, uplinks: Uplinks, interfaces: NetworkInterface[]): Promise<Problem[]> {
    if (!state.feedback) return [];
    this.feedback.configure(state.feedback.key, state.feedback.addresses);
    const address = this.options.feedback ?? this.#choose(state, uplinks, interfaces);
    const unbound = await this.feedback.bind(address).then(() => undefined, messageOf);
    const problems = [unbound, this.#prober.configure(state, this.feedback.address)].flatMap((message): Problem[] =>
      message ? [{ code: 'cannot-listen', message }] : [],
    );
    const asks = state.mode !== 'off' || performance.now() - this.#checkedMs < CHECK_MS;
    this.hearing.follow(address && !problems.length && asks ? state.feedback.addresses : {});
    if (address ?? !(state.rates?.holdsBestEffort === true || state.tenants.some(({ limited }) => limited)))
      return problems;
    return [
      { code: 'no-address', message: 'the uplink has no address for other agents to reach; give one with --feedback' },
    ];
  }

  #choose(state: HostState, { named, links }: Uplinks, interfaces: NetworkInterface[]): Address | undefined {
    if (this.#choice?.state !== state || this.#choice.interfaces !== interfaces) {
      const uplinks = [...(named ? [named] : []), ...links].map(({ ifindex }) => ifindex);
      const address = chooseAddress(candidatesOf(uplinks, interfaces), Object.values(state.feedback?.addresses ?? {}));
      this.#choice = { state, interfaces, address };
    }
    return this.#choice.address;
  }
}
