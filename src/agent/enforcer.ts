/** Makes the host follow the stored state: its attachments, Open vSwitch, the datapath, and the agent's ports. */
import { messageOf } from '../model/errors.js';
import type { HostState } from '../protocol/messages.js';
import type { Problem } from '../protocol/problems/problem.js';
import type { Context } from './context.js';
import { ifindexesOf, linksOf, type Installed } from './datapath/datapath.js';
import { offUplink } from './links/guests.js';
import { OvsUplink } from './links/ovs.js';
import { LinkQdiscs } from './links/qdiscs.js';
import { segmentsOf, type Segments } from './links/segments.js';
import { withNoCounts } from './listing.js';
import { properNameOf, withProperNames } from './memory.js';
import type { PeerPorts } from './probes/ports.js';
import { isPassive, reconcile, type Reconciled } from './reconcile.js';
import { problemOfNic, type Unenforceable } from './sources/unenforceable.js';
import { RatePlanner } from './steering/rate-map.js';
import type { Surroundings } from './steering/surroundings.js';
import { AddressTable } from './steering/table.js';
import { uplinkNamesOf, type Uplinks } from './uplink.js';

/** What a whole pass has found. A report in the middle of the next pass must not confirm that pass's state. */
interface Findings {
  state?: HostState | undefined;
  /** Absent if the pass failed, or had no state. */
  result?: Reconciled | undefined;
  segments?: Segments | undefined;
  unenforceable: Unenforceable[];
  problems: Problem[];
}

export class Enforcer {
  findings: Findings = { unenforceable: [], problems: [] };
  /** As of the last pass that succeeded. Undefined unless the kernel tells the kinds of traffic apart. */
  surroundings: Surroundings | undefined;
  readonly ovs: OvsUplink;
  readonly #qdiscs: LinkQdiscs;
  readonly #table: AddressTable;
  readonly #rates: RatePlanner;

  constructor(
    private readonly context: Context,
    private readonly ports: PeerPorts,
    public installed: Installed,
  ) {
    const { options, datapath, keeper } = context;
    this.ovs = new OvsUplink(options.ovsdb, options.replaceQdisc);
    this.#qdiscs = new LinkQdiscs(datapath, keeper, options.replaceQdisc);
    this.#table = new AddressTable(datapath);
    this.#rates = new RatePlanner(options.host);
  }

  /** In `off` the kernel has no VMs. They are still listed and reported, so that they keep their places. */
  get shown(): Installed {
    if (this.installed.host) return this.installed;
    return { ...this.installed, vms: this.findings.result?.vms.map(withNoCounts) ?? [] };
  }

  /** Never fails: what goes wrong is among the findings. `onRead` runs once the kernel is read, before any change. */
  async enforce(onRead?: () => Promise<void>): Promise<void> {
    const { datapath, keeper, network, domains } = this.context;
    const { state } = keeper.memory;
    const problems: Problem[] = [];
    let result: Reconciled | undefined;
    keeper.retry();
    try {
      await network.readInterfaces();
      this.installed = await datapath.read();
      await onRead?.();
      await domains.adopt(keeper.memory.attachments, network.interfaces).then(
        (attachments) => keeper.change({ attachments }),
        (error: unknown) => problems.push({ code: 'unread-guests', message: messageOf(error) }),
      );
      problems.push(...domains.problems);
      if (state) result = await this.#follow(state, problems);
    } catch (error) {
      network.forget();
      problems.push({ code: 'failing', message: messageOf(error) });
    }
    const links = ifindexesOf(result?.uplinks.links);
    const segments = result && segmentsOf(ifindexesOf(result.vms), links, network.interfaces);
    const unenforceable = [
      ...domains.unenforceable.map((nic) => ({ ...nic, tenant: properNameOf(state, nic.tenant) })),
      ...(result && segments ? [...result.unattached, ...offUplink(state, result.vms, segments)] : []),
    ];
    problems.push(...unenforceable.map(problemOfNic));
    this.findings = { state, result, segments, unenforceable, problems };
  }

  /** Open vSwitch must let go of the uplink before the qdisc comes, and may have it back only when that has gone. */
  async #follow(state: HostState, problems: Problem[]): Promise<Reconciled> {
    const { datapath, log, keeper, network } = this.context;
    const { interfaces } = network;
    const names = uplinkNamesOf(state);
    if (!isPassive(state)) problems.push(...(await this.ovs.claim(names, interfaces, this.installed)));
    const result = await reconcile(datapath, this.installed, interfaces, {
      state,
      attachments: withProperNames(keeper.memory).attachments,
      earlierVms: this.findings.result?.vms,
      qdiscs: this.#qdiscs,
      table: this.#table,
      places: this.#rates.addressesOf(state),
      surroundingsOf: (links) => network.surroundingsOf(links),
    });
    for (const change of result.changes) log.info(change);
    if (result.layoutChanged) this.installed = await datapath.read();
    this.surroundings = result.surroundings;
    if (isPassive(state)) problems.push(...(await this.ovs.release(names, interfaces)));
    problems.push(...result.problems, ...(await this.ports.configure(state, result.uplinks, interfaces)));
    await this.#setRateMap(state, result.uplinks).catch((error: unknown) =>
      problems.push({ code: 'rate-control', message: `shared VMs are not held back: ${messageOf(error)}` }),
    );
    return result;
  }

  async #setRateMap(state: HostState, { usedBps }: Uplinks): Promise<void> {
    const { host } = this.installed;
    if (!host) return;
    const linksBps = linksOf(host.settings).map(({ ifindex }) => usedBps.get(ifindex) ?? 0);
    const map = isPassive(state) ? undefined : this.#rates.mapOf(state, this.ports.feedback.address, linksBps);
    await this.context.datapath.setRateMap(map);
  }
}
