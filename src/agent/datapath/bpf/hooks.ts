/**
 * The programs on interfaces: by tcx on a VM's where the kernel has that, and otherwise as filters. They are what keeps
 * programs and maps alive without the agent, and what leads the next agent to them, so no bpffs is needed.
 */
import { codeOf, present } from '../../../model/errors.js';
import { QDISC_HANDLE } from '../datapath.js';
import {
  addClsact,
  deleteFilter,
  firstOpenPriority,
  listFilters,
  setBpfFilter,
  Side,
  type Filter,
} from '../netlink/filters.js';
import { listInterfaces } from '../netlink/route.js';
import { deleteQdisc, INGRESS_PARENT, listQdiscs } from '../netlink/tc.js';
import { needing, type Loaded } from './load.js';
import { attachTcx, detachTcx, hasTcx, tcxHooksOn, type Hook } from './tcx.js';

const FILTER_HANDLE = 0x5153;

/** What a guest writes to a tap arrives by it, and what it writes to a macvtap leaves by it. */
const PROGRAMS = {
  uplink: { ingress: 'qs_from_uplink', egress: 'qs_to_uplink' },
  vm: { ingress: 'qs_from_vm', egress: 'qs_to_vm' },
  macvtap: { ingress: 'qs_to_vm', egress: 'qs_from_vm' },
};
export type DeviceUse = keyof typeof PROGRAMS;

export const useOfVm = (kind: string | undefined): DeviceUse =>
  kind === 'macvtap' || kind === 'macvlan' ? 'macvtap' : 'vm';

const hooksOf = (use: DeviceUse) => [
  { side: Side.ingress, name: PROGRAMS[use].ingress },
  { side: Side.egress, name: PROGRAMS[use].egress },
];

const isOurs = ({ handle, name }: Filter) => handle === FILTER_HANDLE && name.startsWith('qs_');

async function filtersOn(ifindex: number): Promise<Filter[]> {
  return [...(await listFilters(ifindex, Side.ingress)), ...(await listFilters(ifindex, Side.egress))];
}

/** QShare's programs in this namespace. Without libbpf, it still finds the filters. */
export async function findHooks(): Promise<(Filter | Hook)[]> {
  const found: (Filter | Hook)[] = [];
  for (const { ifindex, kind } of await listQdiscs()) {
    if (kind === 'clsact') found.push(...(await filtersOn(ifindex)).filter(isOurs));
  }
  return [...found, ...(hasTcx() ? await listInterfaces() : []).flatMap(({ ifindex }) => tcxHooksOn(ifindex))];
}

export function isHooked(hooks: Hook[], ifindex: number, use: DeviceUse): boolean {
  return hooksOf(use).every(({ side, name }) =>
    hooks.some((hook) => hook.ifindex === ifindex && hook.parent === side && hook.name === name),
  );
}

/** Puts the newly loaded programs in place of those that run. A VM's filters go over to tcx. */
export async function renewHooks(hooks: (Filter | Hook)[], { programs }: Loaded): Promise<void> {
  const moved = new Set<number>();
  for (const hook of hooks) {
    const fd = present(programs[hook.name]);
    const isFilter = 'priority' in hook;
    if (isFilter && (!hasTcx() || Object.values(PROGRAMS.uplink).includes(hook.name))) {
      await setBpfFilter(hook, hook.priority, hook.name, fd);
    } else {
      attachTcx(hook.ifindex, hook.parent, fd);
      if (isFilter) moved.add(hook.ifindex);
    }
  }
  for (const ifindex of moved) await removeFilters(ifindex);
}

/** Without tcx, a tap's filters and QShare's exclude each other, so there is nothing for this program to repair. */
export function hookRelay(ifindex: number, { programs }: Loaded): void {
  if (hasTcx() && !tcxHooksOn(ifindex).length) attachTcx(ifindex, Side.egress, present(programs.qs_to_relay));
}

async function ensureClsact(ifindex: number, label: string): Promise<void> {
  await needing('the clsact qdisc', 'CONFIG_NET_SCH_INGRESS', addClsact(ifindex)).catch(async (error: unknown) => {
    if (codeOf(error) !== 'EEXIST') throw error;
    if ((await listQdiscs()).some((qdisc) => qdisc.ifindex === ifindex && qdisc.kind === 'ingress')) {
      const remedy = hasTcx() ? 'remove it, or use the module' : 'use the module, or Linux 6.6 or later';
      throw new Error(`${label} has an ingress qdisc, where the eBPF datapath needs clsact; ${remedy}`);
    }
  });
}

/** Ahead of other filters where it can be, because one that accepts a packet hides it from the rest. */
export async function hook(ifindex: number, label: string, use: DeviceUse, { programs }: Loaded): Promise<void> {
  if (use !== 'uplink' && hasTcx()) {
    for (const { side, name } of hooksOf(use)) attachTcx(ifindex, side, present(programs[name]));
    return;
  }
  detachTcx(ifindex);
  await ensureClsact(ifindex, label);
  for (const { side, name } of hooksOf(use)) {
    const filters = await listFilters(ifindex, side);
    const priority = filters.find(isOurs)?.priority ?? firstOpenPriority(filters);
    const attached = setBpfFilter(
      { ifindex, handle: FILTER_HANDLE, parent: side },
      priority,
      name,
      present(programs[name]),
    );
    await needing('the bpf filter', 'CONFIG_NET_CLS_BPF', attached);
  }
}

/** Gives a link's HTB the filter that puts each packet in the class that the uplink's program chose. It goes with the HTB. */
export function hookHtb(ifindex: number, { programs }: Loaded): Promise<void> {
  const where = { ifindex, handle: FILTER_HANDLE, parent: QDISC_HANDLE };
  return setBpfFilter(where, 1, 'qs_to_class', present(programs.qs_to_class));
}

export function unhook(ifindex: number): Promise<void> {
  detachTcx(ifindex);
  return removeFilters(ifindex);
}

/** The clsact qdisc goes too, unless someone else has a filter on it. */
async function removeFilters(ifindex: number): Promise<void> {
  const filters = (await filtersOn(ifindex)).filter(({ handle }) => handle);
  for (const filter of filters.filter(isOurs)) await deleteFilter(filter);
  if (filters.length && filters.every(isOurs)) await deleteQdisc(ifindex, 'clsact', INGRESS_PARENT);
}
