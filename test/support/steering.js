// Tells the datapath of one-host.js the kinds of traffic apart, by the agent's own plan.
import { desiredTenants } from '../../dist/agent/desired.js';
import { entriesOf, planSteering } from '../../dist/agent/steering/plan.js';
import { encodePolicy } from '../../dist/agent/datapath/steering.js';

/** `vms` have { ifindex, tenant, label }. Gives what the agent would put in the kernel. */
export function kernelStateOf(state, vms, surroundings) {
  const tenants = desiredTenants(state, vms);
  const around = { macs: [], localMacs: [], routerMacs: [], ...surroundings };
  const plan = planSteering({
    state,
    speedBps: state.uplink.speedBps,
    vms,
    tenants,
    installed: [],
    surroundings: around,
  });
  return {
    tenants: [...tenants, ...plan.tenants],
    vms: [...plan.virtuals, ...vms.map((vm) => ({ ...vm, steering: plan.steerings.get(vm.ifindex) }))],
    addresses: entriesOf(plan.addresses),
    policy: encodePolicy(plan.policy),
  };
}

export async function install(datapath, { tenants, vms, addresses, policy }) {
  for (const tenant of tenants) await datapath.setTenant(tenant);
  for (const vm of vms) await datapath.setVm(vm);
  await datapath.setAddresses(addresses);
  await datapath.setPolicy(policy);
}
