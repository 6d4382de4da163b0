/** Where a lab runs, and on which datapath. It never loads the module into the machine's own kernel. */
import { isModuleLoaded, type DatapathChoice } from '../agent/datapath/choose.js';
import type { DatapathName } from '../agent/datapath/datapath.js';
import { messageOf } from '../model/errors.js';
import { isRoot } from '../system/files.js';
import { attempt } from '../system/programs.js';
import { GUEST_VARIABLE } from './guest/boot.js';
import { DEFAULT_KERNEL } from './guest/kernel.js';
import type { Say } from './programs.js';

export interface Venue {
  datapath: DatapathName;
  /** The series to boot. Undefined for this kernel. */
  guestKernel?: string | undefined;
}

/** What the lab and the eBPF datapath need of tc, tried in a namespace that ends with the command. */
const TRIAL = `ip link add name a type veth peer name b && ip link add name c type bridge && tc qdisc add dev a root htb &&
  tc qdisc add dev a clsact && tc filter add dev a egress bpf bytecode '1,6 0 0 0' && ip link add name d type ifb &&
  tc filter add dev a u32 match u32 0 0 action mirred egress redirect dev d`;

async function whyNotHere(datapath: DatapathName): Promise<string | undefined> {
  if (!isRoot()) return 'this is not root';
  if (datapath === 'kmod') return isModuleLoaded() ? undefined : 'the module is not loaded here';
  try {
    const { tryLoading } = await import('../agent/datapath/bpf/load.js');
    await tryLoading();
    const { status, stderr } = await attempt('unshare', ['--net', 'sh', '-c', TRIAL]);
    return status === 0 ? undefined : `this kernel cannot host a lab (${stderr.trim().split('\n')[0] ?? ''})`;
  } catch (error) {
    return messageOf(error);
  }
}

/** Naming a kernel asks for the guest. */
export async function chooseVenue(choice: DatapathChoice, kernel: string | undefined, say: Say): Promise<Venue> {
  const inGuest = choice === 'auto' ? 'kmod' : choice;
  if (process.env[GUEST_VARIABLE] !== undefined) return { datapath: inGuest };
  if (kernel) return { datapath: inGuest, guestKernel: kernel };
  const datapath = choice === 'auto' && !isModuleLoaded() ? 'bpf' : inGuest;
  const obstacle = await whyNotHere(datapath);
  if (!obstacle) return { datapath };
  say(`using the guest: ${obstacle}`);
  return { datapath: inGuest, guestKernel: DEFAULT_KERNEL };
}
