/**
 * `qshare mode`: stores the new mode, and says who has followed it.
 *
 * Leaving `enforce` waits for nobody. Every lease loses its tenant in the write that stores the mode, and ends as that of
 * a removed tenant does: once its hosts have confirmed. So a return to `enforce` is like an admission of every tenant.
 * Switches get the shared queue's weight, then hosts tag for it, and only then are queues lent.
 */
import { NotFound, quote, Refusal } from '../../model/errors.js';
import {
  findHostOrGateway,
  hostsAndGatewaysOf,
  lacksAgent,
  type Fabric,
  type FabricNode,
  type Host,
} from '../../model/fabric.js';
import { isUnwritten } from '../../model/levels.js';
import type { Follower, ModeRequest, ModeStatus } from '../../protocol/api/modes.js';
import type { Mode } from '../../protocol/mode.js';
import { messagesOf } from '../../protocol/problems/problem.js';
import { poll } from '../../system/time.js';
import { problemsOf } from '../observe/problems.js';
import { leaseRecord } from '../store/records.js';
import type { Control } from './control.js';
import { Modes } from './modes.js';
import { checkReadiness } from './readiness.js';
import type { Situation } from './situation.js';
import type { Turn } from './writer.js';

/** How long an answer waits for the hosts and switches that are connected. */
const FOLLOW_MS = 3000;
const HOW_MUCH: Record<Mode, number> = { off: 0, observe: 1, enforce: 2 };

type Choice = Pick<Modes, 'fabric' | 'own'>;

const agentsOf = (fabric: Fabric) => hostsAndGatewaysOf(fabric).filter((host) => !lacksAgent(host));
const liveSwitchesOf = ({ switches }: Fabric) =>
  [...switches.values()].filter((device) => device.driver !== 'none' && !isUnwritten(device));

function agentOf(fabric: Fabric, name: string): Host {
  const host = findHostOrGateway(fabric, name);
  if (!host) throw new NotFound(`there is no host ${quote(name)}`);
  if (lacksAgent(host)) throw new Refusal(`${name} has no agent, and so no mode`);
  return host;
}

/** A host that was told to hold back stays so when the fabric does more. No host goes on doing more than the fabric was told. */
function choose({ fabric, own }: Choice, mode: Mode, host: Host | undefined): Choice {
  if (!host) {
    const kept = [...own].filter(([, its]) => its !== 'enforce' && HOW_MUCH[its] <= HOW_MUCH[mode]);
    return { fabric: mode, own: new Map(kept) };
  }
  const others = [...own].filter(([other]) => other !== host);
  return { fabric, own: new Map(mode === fabric ? others : [...others, [host, mode]]) };
}

/** The hosts and switches that would begin to enforce. */
function newcomersOf({ fabric, modes }: Situation, next: Choice): FabricNode[] {
  const begins = (before: Mode, after: Mode) => before !== 'enforce' && after === 'enforce';
  return [
    ...agentsOf(fabric).filter((host) => begins(modes.of(host), next.own.get(host) ?? next.fabric)),
    ...(begins(modes.fabric, next.fabric) ? liveSwitchesOf(fabric) : []),
  ];
}

async function adopt(control: Control, { store, swap }: Turn, next: Choice): Promise<void> {
  const { fabric, modes, leases, publisher, tenants } = control;
  const orphans = next.fabric === 'enforce' ? [] : [...leases];
  await store.write({
    modes: { fabric: next.fabric, hosts: [...next.own].map(([{ name }, mode]) => ({ host: name, mode })) },
    leases: orphans.map((lease) => [lease.id, leaseRecord({ ...lease, tenant: undefined })]),
  });
  for (const { tenant } of orphans) if (tenant) leases.transfer(tenant, undefined, publisher.nextGeneration);
  if (modes.fabric !== 'enforce' && next.fabric === 'enforce')
    for (const tenant of tenants.values()) publisher.awaitWeights(tenant);
  control.touchQueues(fabric.links);
  publisher.touch(agentsOf(fabric));
  swap({ modes: new Modes(next.fabric, next.own, publisher.nextGeneration) });
}

const hasFollowed = ({ publisher, modes }: Situation, node: FabricNode) => publisher.confirmed(node, modes.since);

export function modeStatusOf(control: Control): ModeStatus {
  const { fabric, modes } = control;
  const nowMs = performance.now();
  const describe = (node: FabricNode, mode: Mode): Follower => ({
    name: node.name,
    mode,
    followed: hasFollowed(control, node),
    problems: messagesOf(problemsOf(control, node, nowMs)),
  });
  return {
    mode: modes.fabric,
    hosts: agentsOf(fabric).map((host) => ({ ...describe(host, modes.of(host)), own: modes.own.has(host) })),
    switches: liveSwitchesOf(fabric).map((device) => describe(device, modes.fabric)),
  };
}

function choiceFor({ fabric, modes }: Situation, { mode, host }: ModeRequest): Choice {
  return choose(modes, mode, host === undefined ? undefined : agentOf(fabric, host));
}

/** Resolves once the mode is stored. */
export async function setMode(control: Control, request: ModeRequest): Promise<void> {
  const before = control.modes.fabric;
  const newcomers = request.force ? [] : newcomersOf(control, choiceFor(control, request));
  if (newcomers.length) await checkReadiness(control, newcomers);
  await control.writer.run((turn) => {
    const now = control.modes.fabric;
    if (newcomers.length && now !== before && now !== 'enforce')
      throw new Refusal(`the mode has just been set to ${now}, and stays so`);
    return adopt(control, turn, choiceFor(control, request));
  });
}

export async function changeMode(running: { control: Control }, request: ModeRequest): Promise<ModeStatus> {
  const { control } = running;
  await setMode(control, request);
  const nodes = [...agentsOf(control.fabric), ...liveSwitchesOf(control.fabric)];
  const { peers, publisher } = control;
  const isAwaited = (node: FabricNode) =>
    !hasFollowed(control, node) &&
    (node.kind === 'host' ? peers.host(node).connected(performance.now()) : peers.switch(node).isBusy);
  await poll(FOLLOW_MS, () => control.writer.isClosed || !(publisher.hasWork || nodes.some(isAwaited)), 20);
  return modeStatusOf(running.control);
}
