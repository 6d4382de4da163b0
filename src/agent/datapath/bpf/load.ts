/** The second addon's types, and what its failures mean to an operator. */
import { closeSync } from 'node:fs';
import { createRequire } from 'node:module';
import { codeOf, messageOf } from '../../../model/errors.js';
import { PACKAGE_ROOT } from '../../../system/files.js';
import type { LinkSettings } from '../datapath.js';
import type { Subscription } from '../netlink/addon.js';

export const OBJECT_PATH = `${PACKAGE_ROOT}/build/Release/qshare.bpf.o`;

export interface RawMap {
  readonly valueSize: number;
  get(key: Buffer): Buffer | undefined;
  /** The keys lie end to end, and so do their values, with zeroes for one that is missing. */
  getAll(keys: Buffer): Buffer;
  set(key: Buffer, value: Buffer): void;
  delete(key: Buffer): void;
  keys(): Buffer[];
}

/** Descriptors, by name. */
export interface Loaded {
  programs: Record<string, number>;
  maps: Record<string, number>;
}

interface Tcx {
  list(ifindex: number, isEgress: boolean): { programId: number; name: string }[];
  /** With a `replacedId` of 0, it goes before the others. */
  attach(ifindex: number, isEgress: boolean, fd: number, replacedId: number): void;
  detach(ifindex: number, isEgress: boolean, programId: number): void;
}

/** A VM, real or virtual, as its lanes need it. */
interface Sender {
  slot: number;
  claimId: bigint;
  guaranteeBps: number;
  isLimited: boolean;
  mayBorrow: boolean;
  /** The class of its packets that take no other. */
  home: number;
  /** The class under which its lanes have theirs. */
  parent: number;
}

export interface LaneLayout {
  links: LinkSettings[];
  senders: Sender[];
  /** The handles that lanes may have. */
  firstClass: number;
  lastClass: number;
  /** The socket's, for the controller's datagrams. */
  priority: number;
}

/** A thread that runs the rate controller. Only `stop` waits for it. */
export interface RawRateControl {
  setMap(map: Buffer): void;
  setLayout(layout: LaneLayout): void;
  hear(datagram: Buffer): void;
  counters(): Buffer;
  stop(): void;
}

interface BpfAddon {
  tcx: Tcx;
  load(path: string, programId: number): Promise<Loaded>;
  Map: new (fd: number) => RawMap;
  Ring: new (fd: number, onEntries: () => void) => Subscription;
  RateControl: new (
    maps: { board: number; ring: number; trusted: number },
    periods: { leastMs: number; laneMs: number },
  ) => RawRateControl;
}

const MOST_VERDICT_LINES = 4;

let loaded: BpfAddon | undefined;

export function bpfAddon(): BpfAddon {
  try {
    return (loaded ??= createRequire(import.meta.url)(`${PACKAGE_ROOT}/build/Release/qshare_bpf.node`) as BpfAddon);
  } catch (error) {
    const cause = codeOf(error) === 'MODULE_NOT_FOUND' ? 'was not built' : `does not load (${messageOf(error)})`;
    const fix = `install clang and libbpf-dev, then run "npm run install" in ${PACKAGE_ROOT}`;
    throw new Error(`the eBPF datapath ${cause}; ${fix}`, { cause: error });
  }
}

/** What the verifier says after the last instruction that it lists. Newer kernels take more than one line. */
function verdictIn(log: string): string {
  const [, listing = ''] = /([^]*?)\n(?:processed \d+ insns[^\n]*\n)?-- END PROG LOAD LOG/.exec(log) ?? [];
  const lines = listing.split('\n').slice(-MOST_VERDICT_LINES);
  return lines.slice(lines.findLastIndex((line) => /^(\d+: |; |libbpf: )/.test(line)) + 1).join('; ');
}

function explain(error: unknown): string {
  const { log = '' } = error as { log?: string };
  const verdict = verdictIn(log);
  if (verdict) return `the kernel's verifier rejected an eBPF program: ${verdict}`;
  if (codeOf(error) === 'EPERM')
    return 'the eBPF datapath needs CAP_NET_ADMIN and CAP_SYS_ADMIN; run the agent as root';
  if (codeOf(error) === 'ENOSYS') return 'this kernel has no eBPF (CONFIG_BPF_SYSCALL)';
  return `cannot load the eBPF programs: ${log.trim().split('\n')[0] || messageOf(error)}`;
}

/** With `runningId`, the new programs share that one's maps. Nothing that runs is changed. */
export function loadPrograms(path: string, runningId: number): Promise<Loaded> {
  return bpfAddon()
    .load(path, runningId)
    .catch((error: unknown) => {
      throw new Error(explain(error), { cause: error });
    });
}

/** Programs and maps that no filter holds go with their descriptors. */
export function unload({ programs, maps }: Loaded): void {
  for (const fd of [...Object.values(programs), ...Object.values(maps)]) closeSync(fd);
}

/** Fails if this kernel will not take the programs. Attaches nothing. */
export async function tryLoading(): Promise<void> {
  unload(await loadPrograms(OBJECT_PATH, 0));
}

/** The kernel says ENOENT for a qdisc or filter kind that it does not have. */
export async function needing<T>(feature: string, option: string, work: Promise<T>): Promise<T> {
  return work.catch((error: unknown) => {
    if (codeOf(error) !== 'ENOENT') throw error;
    throw new Error(`the eBPF datapath needs ${feature} (${option}), which this kernel does not have`, {
      cause: error,
    });
  });
}
