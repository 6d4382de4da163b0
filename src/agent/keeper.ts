/** Keeps the agent's memory on its disk. A disk that fails is reported, and never keeps the agent from enforcing. */
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../model/errors.js';
import type { Problem } from '../protocol/problems/problem.js';
import type { Installed } from './datapath/datapath.js';
import type { NetworkInterface } from './datapath/netlink/route.js';
import { isVirtual } from './datapath/steering.js';
import { markOutdated, properNameOf, recall, remember, type Memory } from './memory.js';

/**
 * What the kernel has is newer than a file that is outdated. The file still knows of the interfaces that are gone just
 * now, and after a reboot it is all that there is. Its state is dropped, since a DSCP in that may be someone else's.
 */
function corrected(outdated: Memory, { host, vms }: Installed, interfaces: NetworkInterface[]): Memory {
  const attachments = new Map(outdated.attachments);
  for (const { name } of host ? interfaces : []) attachments.delete(name);
  for (const { label, tenant } of vms.filter(({ ifindex }) => !isVirtual(ifindex))) {
    const before = outdated.attachments.get(label);
    const isUnchanged = before && [before.tenant, properNameOf(outdated.state, before.tenant)].includes(tenant);
    attachments.set(label, { ...(isUnchanged && before), tenant });
  }
  return { ...outdated, attachments, state: undefined };
}

export class Keeper {
  memory: Memory;
  problem: Problem | undefined;
  /** What a restart would take for true, if anything. */
  #stored: Memory | undefined;

  /** With no file, the keeper adopts the VMs that the kernel has. */
  constructor(
    private readonly stateDir: string,
    installed: Installed,
    interfaces: NetworkInterface[],
  ) {
    const nothing = { attachments: new Map(), state: undefined, isOutdated: true };
    const { isOutdated, ...recalled } = recall(stateDir) ?? nothing;
    this.#stored = isOutdated ? undefined : recalled;
    this.memory = this.#stored ?? corrected(recalled, installed, interfaces);
    this.#write();
  }

  /** A restart would bring back an older state, so this one must not be confirmed. */
  get couldRelapse(): boolean {
    return this.problem?.code === 'outdated-state';
  }

  change(change: Partial<Memory>): void {
    const memory = { ...this.memory, ...change };
    if (isDeepStrictEqual(memory, this.memory)) return;
    this.memory = memory;
    this.#write();
  }

  retry(): void {
    if (this.problem) this.#write();
  }

  #write(): void {
    try {
      remember(this.stateDir, this.memory);
      this.#stored = this.memory;
      this.problem = undefined;
    } catch (error) {
      if (this.#stored && this.#stored !== this.memory && markOutdated(this.stateDir)) this.#stored = undefined;
      const isOutdated = this.#stored && this.#stored.state !== this.memory.state;
      this.problem = { code: isOutdated ? 'outdated-state' : 'disk', message: messageOf(error) };
    }
  }
}
