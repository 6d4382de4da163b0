/** Starts one verification at a time, and carries its questions to the agents. */
import type * as z from 'zod';
import { InputError, NotFound, present, quote, Refusal } from '../../model/errors.js';
import { findHostOrGateway, hostsAndGatewaysOf, lacksAgent, type Host } from '../../model/fabric.js';
import type { Finding, Verification, verifyRequestSchema } from '../../protocol/api/verification.js';
import type { Address, ToAgent } from '../../protocol/messages.js';
import { LONGEST_LOAD_MS, type Outcome, type Trial } from '../../protocol/trials.js';
import type { Situation } from '../control/situation.js';
import { Run } from './run.js';

const ANSWER_MS = 3 * LONGEST_LOAD_MS;

export class Verifier {
  #run: Run | undefined;
  #lastId = 0;
  readonly #waiting = new Map<number, { host: string; settle: (outcome: Outcome) => void }>();

  constructor(private readonly send: (host: string, message: ToAgent) => void) {}

  get latest(): Verification {
    if (!this.#run) throw new NotFound('this allocator has run no verification');
    return this.#run.view;
  }

  start(now: Situation, { load, hosts: names, dryRun }: z.output<typeof verifyRequestSchema>): Verification {
    if (this.#run?.state === 'running') throw new Refusal('a verification is running already; wait for it to end');
    const { fabric, ledger, peers, modes } = now;
    if (modes.fabric !== 'enforce')
      throw new Refusal(
        `a verification tests QShare's marks and queues, which the mode "${modes.fabric}" leaves out; run "qshare mode enforce" first`,
      );
    const named = [...new Set(names)].map((name) => {
      const host = findHostOrGateway(fabric, name);
      if (!host || lacksAgent(host)) throw new InputError(`${quote(name)} is not a host, or a gateway with an agent`);
      return host;
    });
    const wanted = names
      ? named
      : hostsAndGatewaysOf(fabric).filter((host) => !lacksAgent(host) && !ledger.isCutOff(host));
    const addresses = new Map<Host, Address>();
    const findings: Finding[] = [];
    for (const host of wanted) {
      const peer = peers.host(host);
      const { ip, probePort: port } = peer.report?.address ?? {};
      if (modes.of(host) !== 'enforce')
        findings.push(
          untested(host, `it is in the mode "${modes.of(host)}"`, `Run "qshare mode enforce --host ${host.name}"`),
        );
      else if (!peer.connected(performance.now()))
        findings.push(untested(host, 'its agent does not answer', 'Start its agent'));
      else if (ip && port) addresses.set(host, { ip, port });
      else findings.push(untested(host, 'its agent takes no probes', 'Do as "qshare status" says of it'));
    }
    if (wanted.length < 2) throw new InputError('it takes two hosts to test a path');

    const agents = { addressOf: (host: Host) => present(addresses.get(host)), ask: this.#ask.bind(this) };
    const run = new Run(now, agents, [...addresses.keys()], load, findings);
    if (dryRun) return run.view;
    this.#run = run;
    void run.start();
    return run.view;
  }

  hear(host: string, id: number, outcome: Outcome): void {
    const waiting = this.#waiting.get(id);
    if (waiting?.host === host) waiting.settle(outcome);
  }

  async #ask({ name }: Host, trial: Trial): Promise<Outcome> {
    const id = ++this.#lastId;
    const outcome = await new Promise<Outcome>((resolve) => {
      const timer = setTimeout(resolve, ANSWER_MS, { error: 'its agent does not answer' }).unref();
      const settle = (answer: Outcome) => {
        clearTimeout(timer);
        resolve(answer);
      };
      this.#waiting.set(id, { host: name, settle });
      this.send(name, { type: 'trial', id, trial });
    });
    this.#waiting.delete(id);
    if (outcome.error !== undefined) throw new Error(`${name}: ${outcome.error}`);
    return outcome;
  }
}

function untested({ name, ports }: Host, cause: string, fix: string): Finding {
  return {
    kind: 'silent',
    ports: ports.map(({ id }) => id),
    problem: `${name} is untested, because ${cause}.`,
    fix: `${fix}, or leave it out with --hosts.`,
  };
}
