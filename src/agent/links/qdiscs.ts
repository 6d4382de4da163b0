/**
 * agent/links/ knows the devices by which a host reaches the fabric: what leads to them, what they carry, and whose
 * qdiscs they have.
 *
 * Puts the datapath's qdisc on a link, and gives the link back as it was found.
 */
import { readFileSync } from 'node:fs';
import { messageOf } from '../../model/errors.js';
import type { Problem } from '../../protocol/problems/problem.js';
import type { Datapath } from '../datapath/datapath.js';
import { copyQdiscs, replay, type Step } from '../datapath/netlink/replay.js';
import type { NetworkInterface } from '../datapath/netlink/route.js';
import { deleteQdisc, INGRESS_PARENT, listQdiscs, ROOT_PARENT, type Qdisc } from '../datapath/netlink/tc.js';

/** The qdiscs that a link had before QShare's. A reboot makes them anew, and gives the ifindex another meaning. */
export interface Replaced {
  bootId: string;
  ifindex: number;
  steps: Step[];
}

/** Where the copies are kept, so that they outlast the agent. */
export interface ReplacedStore {
  readonly memory: { replaced?: Replaced[] | undefined };
  change(change: { replaced: Replaced[] }): void;
}

const currentBootId = () => readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();

/** The root's handle is 0 if the kernel made it by default. */
async function rootOf(ifindex: number): Promise<Qdisc | undefined> {
  return (await listQdiscs()).find((qdisc) => qdisc.ifindex === ifindex && qdisc.parent === ROOT_PARENT);
}

/** Does nothing to a link that has been given another qdisc meanwhile. Half of a tree could hold traffic back, so none is left. */
export async function putBack({ bootId, ifindex, steps }: Replaced): Promise<void> {
  if (bootId !== currentBootId() || (await rootOf(ifindex))?.handle) return;
  await replay(steps).catch(async (error: unknown) => {
    await deleteQdisc(ifindex, undefined).catch(() => undefined); // the root itself may be what failed
    throw error;
  });
}

export class LinkQdiscs {
  /** By ifindex, for as long as the link has no qdisc but its default. */
  readonly #lost = new Map<number, string>();

  constructor(
    private readonly datapath: Datapath,
    private readonly store: ReplacedStore,
    private readonly mayReplace: boolean,
  ) {}

  /** What keeps QShare from queueing on a link, if anything does. */
  async obstacleOn(ifindex: number, name: string): Promise<Problem | undefined> {
    const foreign = this.mayReplace ? undefined : await this.#foreignOn(ifindex);
    const fix = 'remove it, or start the agent with --replace-qdisc';
    const message = `the uplink ${name} has a ${foreign?.kind ?? ''} qdisc that QShare did not make; ${fix}`;
    return foreign && { code: 'foreign-qdisc', message };
  }

  async take(ifindex: number): Promise<void> {
    const root = await rootOf(ifindex);
    if (root?.handle && !this.datapath.owns(root)) {
      const others = this.#replaced.filter((each) => each.ifindex !== ifindex);
      const copy = { bootId: currentBootId(), ifindex, steps: await copyQdiscs(ifindex) };
      this.store.change({ replaced: [...others, copy] });
    }
    this.#lost.delete(ifindex);
    await this.datapath.startQueueing(ifindex);
  }

  /** Gives back every link but those that are `kept`, and resolves with the ones that had QShare's qdisc. */
  async release(kept: number[]): Promise<number[]> {
    const ours = (await listQdiscs())
      .filter((qdisc) => qdisc.parent === ROOT_PARENT && this.datapath.owns(qdisc) && !kept.includes(qdisc.ifindex))
      .map(({ ifindex }) => ifindex);
    for (const ifindex of ours) await this.datapath.stopQueueing(ifindex);
    for (const replaced of this.#replaced.filter(({ ifindex }) => !kept.includes(ifindex))) {
      await putBack(replaced).catch((error: unknown) => this.#lost.set(replaced.ifindex, messageOf(error)));
      this.store.change({ replaced: this.#replaced.filter((each) => each !== replaced) });
    }
    return ours;
  }

  /** The problems of links whose own qdiscs could not be put back. */
  async losses(interfaces: NetworkInterface[]): Promise<Problem[]> {
    const names = new Map(interfaces.map(({ ifindex, name }) => [ifindex, name]));
    for (const ifindex of this.#lost.keys())
      if (!names.has(ifindex) || (await this.#foreignOn(ifindex))) this.#lost.delete(ifindex);
    return [...this.#lost].map(([ifindex, cause]) => ({
      code: 'lost-qdisc',
      message: `${names.get(ifindex) ?? ''} has its default qdisc, and not the one that QShare replaced: ${cause}`,
    }));
  }

  get #replaced(): Replaced[] {
    return this.store.memory.replaced ?? [];
  }

  async #foreignOn(ifindex: number): Promise<Qdisc | undefined> {
    return (await listQdiscs()).find(
      (qdisc) =>
        qdisc.ifindex === ifindex && qdisc.handle && qdisc.parent !== INGRESS_PARENT && !this.datapath.owns(qdisc),
    );
  }
}
