/** The kernel module, through its generic Netlink family. */
import { dscpBits, dscpsIn } from '../../model/dscp.js';
import { codeOf, messageOf, present } from '../../model/errors.js';
import { QS_GENL_NAME, QS_QDISC_KIND } from '../../model/kernel/constants.js';
import { checkRevision } from '../../protocol/revision.js';
import { run } from '../../system/programs.js';
import {
  COUNTERS,
  QDISC_HANDLE,
  withLinks,
  type Activity,
  type Counters,
  type Datapath,
  type HostSettings,
  type Installed,
  type InstalledVm,
  type LinkSettings,
  type TenantSettings,
  type VmSettings,
} from './datapath.js';
import { Attribute, Command, QsUplinkTerms } from './layouts.js';
import { addon, type Subscription } from './netlink/addon.js';
import { bytes, flag, string, u32, u64, u8, type Attributes } from './netlink/attributes.js';
import { command, findFamily, type Family } from './netlink/generic.js';
import { Flag, Protocol } from './netlink/request.js';
import { deleteQdisc, replaceRootQdisc, type Qdisc } from './netlink/tc.js';
import { decodeRateCounters, type RateCounters } from './rates.js';
import {
  decodeEntries,
  decodeSightings,
  decodeSteering,
  encodeEntries,
  encodeSteering,
  type AddressEntry,
} from './steering.js';

/** An attribute holds 64 kB. */
const ADDRESSES_AT_ONCE = 2048;
const MAP_BYTES_AT_ONCE = 60_000;

function explainLoadFailure(cause: string): string {
  if (/key was rejected|required key not available/i.test(cause)) {
    return (
      'the kernel refused the qshare module because it does not trust its signature, as happens under Secure Boot. ' +
      'Sign the module and enrol the key with "mokutil --import", then confirm it at the next boot. ' +
      'The eBPF datapath needs no module: choose it with --datapath bpf'
    );
  }
  return `the qshare module is not loaded, and modprobe failed (${cause}); build and install it with "make -C kmod modules modules_install"`;
}

/** A module that is loaded again can get another id, so this is asked afresh for each reading. */
async function findModule(): Promise<Family> {
  const family = await findFamily(QS_GENL_NAME).catch(async (error: unknown) => {
    if (codeOf(error) !== 'ENOENT') throw error;
    // The kernel has tried already, but only modprobe says what went wrong.
    await run('modprobe', [QS_GENL_NAME], { env: { ...process.env, LC_ALL: 'C' } }).catch((failure: unknown) => {
      throw new Error(explainLoadFailure(messageOf(failure)));
    });
    return findFamily(QS_GENL_NAME);
  });
  checkRevision('the qshare module', family.version);
  return family;
}

const optionalRate = (type: number, bps = 0) => (bps ? [u64(type, bps)] : []);

function countersOf(attributes: Attributes): Counters {
  const counters = {} as Counters;
  for (const name of COUNTERS) counters[name] = attributes.number(Attribute[name]);
  return counters;
}

export function encodeUplinks(links: LinkSettings[]): Buffer {
  return QsUplinkTerms.encodeArray(links.map((link) => ({ ...link, framing: link.framingBytes, hasQdisc: false })));
}

function hostOf(attributes: Attributes): Installed['host'] {
  const plain = {
    uplink: attributes.number(Attribute.ifindex),
    speedBps: attributes.number(Attribute.speedBps),
    systemBps: attributes.number(Attribute.reservationBps),
    dscpPool: dscpsIn(attributes.bytes(Attribute.dscpPool).readBigUInt64LE()),
    ...(attributes.has(Attribute.observes) && { observes: true as const }),
  };
  const queueing = attributes.has(Attribute.qdisc);
  const counters = countersOf(attributes);
  const terms = QsUplinkTerms.decodeArray(attributes.bytes(Attribute.uplinks));
  const links = terms.map(({ ifindex, speedBps, framing }) => ({ ifindex, speedBps, framingBytes: framing }));
  const queued = terms.filter(({ hasQdisc }) => hasQdisc).map(({ ifindex }) => ifindex);
  return { settings: withLinks(plain, links), queued, queueing, counters };
}

export class KmodDatapath implements Datapath {
  readonly name = 'kmod';
  #onBusy: (() => void) | undefined;
  #busy: Subscription | undefined;

  private constructor(private family: Family) {}

  static async open(): Promise<KmodDatapath> {
    return new KmodDatapath(await findModule());
  }

  async read(): Promise<Installed> {
    this.family = await findModule();
    const host = await this.#askIfSet('read the host', Command.getHost).catch((error: unknown) => {
      throw codeOf(error) === 'EPERM'
        ? new Error('the qshare module needs CAP_NET_ADMIN; run the agent as root')
        : error;
    });
    const tenants = await this.#call('list tenants', Command.getTenant, [], Flag.dump);
    // With no host, the module may be newly loaded, and a subscription does not outlast the old one.
    if (!host && this.#onBusy) this.watchBusy(this.#onBusy);
    return {
      host: host && hostOf(host),
      tenants: tenants.map((tenant) => ({
        name: tenant.string(Attribute.tenant),
        dscp: tenant.number(Attribute.dscp),
        reservationBps: tenant.number(Attribute.reservationBps),
        guaranteeBps: tenant.number(Attribute.guaranteeBps),
        untaggedBps: tenant.number(Attribute.untaggedBps),
        claimId: tenant.bytes(Attribute.claimId).readBigUInt64LE(),
        limited: tenant.has(Attribute.limited),
        quietBps: tenant.number(Attribute.quietBps),
        ...(tenant.has(Attribute.excessDscp) && { excessDscp: tenant.number(Attribute.excessDscp) }),
        ...(tenant.has(Attribute.expressBps) && {
          express: { bps: tenant.number(Attribute.expressBps), burstBytes: tenant.number(Attribute.expressBytes) },
        }),
      })),
      vms: await this.readVms(),
    };
  }

  async readVms(): Promise<InstalledVm[]> {
    return (await this.#call('list VMs', Command.getVm, [], Flag.dump)).map((vm) => ({
      ifindex: vm.number(Attribute.ifindex),
      tenant: vm.string(Attribute.tenant),
      label: vm.string(Attribute.label),
      guaranteeBps: vm.number(Attribute.guaranteeBps) || undefined,
      ...(vm.has(Attribute.limitBps) && { limitBps: vm.number(Attribute.limitBps) }),
      steering: decodeSteering(vm.bytes(Attribute.steering)),
      counters: countersOf(vm),
      sightings: decodeSightings(vm.bytes(Attribute.sightings)),
    }));
  }

  async setHost({ uplink, links, speedBps, systemBps, dscpPool, observes }: HostSettings): Promise<void> {
    await this.#call('set the uplink', Command.setHost, [
      ...(uplink ? [u32(Attribute.ifindex, uplink)] : []),
      u64(Attribute.speedBps, speedBps),
      u64(Attribute.reservationBps, systemBps),
      u64(Attribute.dscpPool, dscpBits(dscpPool)),
      flag(Attribute.observes, observes ?? false),
      ...(links ? [bytes(Attribute.uplinks, encodeUplinks(links))] : []),
    ]);
  }

  async setTenant(tenant: TenantSettings): Promise<void> {
    await this.#call(`set tenant "${tenant.name}"`, Command.setTenant, [
      string(Attribute.tenant, tenant.name),
      u8(Attribute.dscp, tenant.dscp),
      u64(Attribute.reservationBps, tenant.reservationBps),
      u64(Attribute.guaranteeBps, tenant.guaranteeBps),
      u64(Attribute.untaggedBps, tenant.untaggedBps),
      u64(Attribute.claimId, tenant.claimId),
      flag(Attribute.limited, tenant.limited),
      ...(tenant.excessDscp ? [u8(Attribute.excessDscp, tenant.excessDscp)] : []),
      ...optionalRate(Attribute.quietBps, tenant.quietBps),
      ...(tenant.express
        ? [u64(Attribute.expressBps, tenant.express.bps), u32(Attribute.expressBytes, tenant.express.burstBytes)]
        : []),
    ]);
  }

  async deleteTenant(name: string): Promise<void> {
    await this.#call(`remove tenant "${name}"`, Command.delTenant, [string(Attribute.tenant, name)]);
  }

  async setVm({ ifindex, tenant, label, guaranteeBps, limitBps, steering }: VmSettings): Promise<void> {
    await this.#call(`attach ${label}`, Command.setVm, [
      u32(Attribute.ifindex, ifindex),
      string(Attribute.tenant, tenant),
      string(Attribute.label, label),
      ...optionalRate(Attribute.guaranteeBps, guaranteeBps),
      ...(steering ? [bytes(Attribute.steering, encodeSteering(steering))] : []),
      ...optionalRate(Attribute.limitBps, limitBps),
    ]);
  }

  async deleteVm(ifindex: number): Promise<void> {
    await this.#call(`detach interface ${ifindex}`, Command.delVm, [u32(Attribute.ifindex, ifindex)]);
  }

  async readPolicy(): Promise<Buffer> {
    const [reply] = await this.#call('read the policy', Command.getPolicy, []);
    return present(reply).bytes(Attribute.policy);
  }

  async setPolicy(policy: Buffer): Promise<void> {
    await this.#call('set the policy', Command.setPolicy, policy.length ? [bytes(Attribute.policy, policy)] : []);
  }

  async readAddresses(): Promise<AddressEntry[]> {
    const buckets = await this.#call('list addresses', Command.getAddresses, [], Flag.dump);
    return buckets.flatMap((bucket) => decodeEntries(bucket.bytes(Attribute.addresses)));
  }

  async setAddresses(entries: AddressEntry[]): Promise<void> {
    for (let i = 0; i < entries.length; i += ADDRESSES_AT_ONCE) {
      const batch = encodeEntries(entries.slice(i, i + ADDRESSES_AT_ONCE));
      await this.#call('set addresses', Command.setAddresses, [bytes(Attribute.addresses, batch)]);
    }
  }

  watchBusy(onBusy: () => void): void {
    const { id, group = 0 } = this.family;
    this.#busy?.close();
    this.#onBusy = onBusy;
    this.#busy = new (addon().Subscription)(Protocol.generic, [group], [id], onBusy);
  }

  async readActivity(): Promise<Activity> {
    const reply = await this.#askIfSet('read which VMs are busy', Command.getActivity);
    const busy = reply?.bytes(Attribute.busyVms) ?? Buffer.alloc(0);
    return {
      busy: Array.from({ length: busy.length / 4 }, (_, i) => busy.readUInt32LE(4 * i)),
      sightings: reply?.number(Attribute.sightingCount) ?? 0,
    };
  }

  async setRateMap(map: Buffer | undefined): Promise<void> {
    if (!map) {
      await this.#askIfSet('remove the rate map', Command.setRateMap);
      return;
    }
    let offset = 0;
    do {
      await this.#call('set the rate map', Command.setRateMap, [
        u32(Attribute.mapLen, map.length),
        u32(Attribute.mapOffset, offset),
        bytes(Attribute.mapPart, map.subarray(offset, (offset += MAP_BYTES_AT_ONCE))),
      ]);
    } while (offset < map.length);
  }

  async readRateCounters(): Promise<RateCounters> {
    const reply = await this.#askIfSet('read the rate counters', Command.getRateCounters);
    return decodeRateCounters(reply?.bytes(Attribute.rateCounters));
  }

  owns({ kind }: Qdisc): boolean {
    return kind === QS_QDISC_KIND;
  }

  startQueueing(uplink: number): Promise<void> {
    return replaceRootQdisc(uplink, QDISC_HANDLE, QS_QDISC_KIND);
  }

  stopQueueing(uplink: number): Promise<void> {
    return deleteQdisc(uplink, QS_QDISC_KIND);
  }

  async clear(): Promise<void> {
    await this.#askIfSet('clear the host', Command.delHost);
  }

  close(): void {
    this.#busy?.close();
  }

  /** Gives no reply where the namespace has no host. */
  async #askIfSet(operation: string, cmd: number): Promise<Attributes | undefined> {
    try {
      return (await this.#call(operation, cmd, []))[0];
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined;
      throw error;
    }
  }

  #call(operation: string, cmd: number, attributes: Buffer[], flags?: number): Promise<Attributes[]> {
    return command(this.family, operation, cmd, attributes, flags);
  }
}
