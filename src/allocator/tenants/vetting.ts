/** What a draft must allow for, besides the reservations in its ledger. */
import { linkExpressible } from '../../binding/queues.js';
import { Refusal } from '../../model/errors.js';
import { nameOf, type Host } from '../../model/fabric.js';
import { namesOf, type Tenant } from '../../model/tenant.js';
import { Draft, type Change } from '../../placement/draft.js';
import type { Outages } from '../../placement/ledger.js';
import { Shortage } from '../../placement/shortage.js';
import type { Situation } from '../control/situation.js';
import type { Remnant } from '../peers/remnants.js';
import { withholdLostSpeed } from '../peers/speeds.js';
import { Quota } from './limits.js';

export function remnantOf({ leases, remnants }: Situation, { ledger }: Draft, change: Change): Remnant | undefined {
  return remnants.leftBy(ledger, change, !change.before || leases.of(change.before)?.phase !== 'dedicated');
}

/** Placement leaves room for weights if dedicated tenants can be moved to the shared queue. Frozen ones cannot. */
function checkWeights({ leases, peers }: Situation, draft: Draft, { spec, links }: Tenant): void {
  const nowMs = performance.now();
  for (const link of links.keys()) {
    const frozen = leases.on(link).flatMap(({ tenant }) => {
      const holder = tenant && draft.current(tenant);
      const node = holder && peers.silentNode(holder.links.keys(), nowMs, draft.ledger);
      return node ? [{ node, holder }] : [];
    });
    const holders = frozen.map(({ holder }) => holder);
    if (!frozen[0] || linkExpressible(draft.ledger, link, holders)) continue;
    const wait = `which must wait until ${frozen[0].node.name} answers`;
    throw new Shortage(spec, `needs queues on ${nameOf(link)} to be merged, ${wait}`);
  }
}

/** The draft avoids silent hosts, and does not sell what they or slow links keep from sale. */
export function newDraft(now: Situation, outages?: Outages): Draft {
  const { fabric, peers, remnants, tenants } = now;
  const nowMs = performance.now();
  const quota = new Quota(tenants);
  const draft: Draft = new Draft(now.ledger, (change) => {
    if (change.after && !change.after.degraded) checkWeights(now, draft, change.after);
    quota.count(change);
    const remnant = remnantOf(now, draft, change);
    if (remnant) remnants.withhold(draft.ledger, remnant, performance.now());
  });
  const { ledger } = draft;
  if (outages) ledger.outages = outages;
  let silent: Set<Host> | undefined;
  ledger.avoided = () =>
    (silent ??= new Set([...fabric.hosts.values()].filter((host) => !peers.host(host).responsive(nowMs))));
  withholdLostSpeed(ledger);
  for (const remnant of remnants) remnants.withhold(ledger, remnant, nowMs);
  return draft;
}

/** No two tenants answer to one name. */
export function checkNames({ tenants, inventory }: Situation, { changes, changed }: Draft): void {
  const claimed = new Map<string, string>();
  for (const { spec } of changed) {
    for (const name of namesOf(spec)) {
      const holder = inventory.nameOf(name);
      const rival = claimed.get(name) ?? (tenants.has(holder) && !changes.has(holder) ? holder : undefined);
      if (rival === name) throw new Refusal(`tenant "${name}" already exists`);
      if (rival) throw new Refusal(`tenant "${spec.name}" cannot be called "${name}", which is an alias of "${rival}"`);
      claimed.set(name, spec.name);
    }
  }
}
