/** From Neutron's ports and policies to the rates that each VM's interface is owed. */
import * as z from 'zod';
import { nameField } from '../model/input/fields.js';
import { MAX_RATE_BPS, MIN_RATE_BPS } from '../model/rate.js';
import type { OwnGuarantee } from '../model/tenant.js';

export const portSchema = z.object({
  id: z.string(),
  project_id: z.string().nullish(),
  device_id: z.string().nullish(),
  device_owner: z.string().nullish(),
  mac_address: z.string().nullish(),
  qos_policy_id: z.string().nullish(),
  qos_network_policy_id: z.string().nullish(),
});
export type Port = z.output<typeof portSchema>;

export const policySchema = z.object({
  id: z.string(),
  rules: z.array(z.object({ type: z.string(), min_kbps: z.number().optional(), direction: z.string().optional() })),
});
export type Policy = z.output<typeof policySchema>;

/** By project, and then by the id that an agent gives the interface. Null is Neutron's word that it has no rule. */
export type Rules = Map<string, Map<string, OwnGuarantee | null>>;

const bounded = (bps: number) => Math.min(MAX_RATE_BPS, Math.max(MIN_RATE_BPS, Math.round(bps)));

/** What one port sends, another has to receive. So a direction that has no rule gets the rate of the other. */
function ratesOf({ rules }: Policy, outsideShare: number): OwnGuarantee | null {
  const kbpsOf = (way: string) =>
    rules.find(({ type, direction = 'egress' }) => type === 'minimum_bandwidth' && direction === way)?.min_kbps ?? 0;
  const egressKbps = kbpsOf('egress');
  const ingressKbps = kbpsOf('ingress');
  const mostKbps = Math.max(egressKbps, ingressKbps);
  if (mostKbps <= 0) return null;
  return {
    guarantee: bounded(1000 * (egressKbps || mostKbps)),
    inbound: bounded(1000 * (ingressKbps || mostKbps)),
    ...(outsideShare > 0 && { outside: bounded(1000 * mostKbps * outsideShare) }),
  };
}

/** A port of which the answers do not tell enough is left out, and so keeps whatever it has. */
export function rulesOf(ports: Port[], policies: Policy[], outsideShare: number): Rules {
  const rates = new Map(policies.map((policy) => [policy.id, ratesOf(policy, outsideShare)]));
  const rules: Rules = new Map();
  for (const port of ports) {
    const project = nameField.safeParse(port.project_id).data;
    const instance = z.guid().safeParse(port.device_id).data;
    const mac = z.mac().safeParse(port.mac_address).data;
    if (!project || !instance || !mac || !port.device_owner?.startsWith('compute:')) continue;
    // The port's own policy hides its network's, even if it has no rule of this kind.
    const policy = port.qos_policy_id === null ? port.qos_network_policy_id : port.qos_policy_id;
    const owed = policy === null ? null : rates.get(policy ?? '');
    if (owed === undefined) continue;
    const interfaces = rules.get(project) ?? new Map<string, OwnGuarantee | null>();
    rules.set(project, interfaces.set(`${instance}/${mac}`.toLowerCase(), owed));
  }
  return rules;
}
