/** The commands that admit and change tenants. */
import type { Command } from 'commander';
import { collect, lazily, usingApi } from './options.js';

const sizing = (command: Command) =>
  usingApi(command)
    .option('--description <text>', 'a line for operators')
    .option('--aliases <list>', 'other names by which its VMs may call it')
    .option('--vms <count>', 'how many VMs, or auto for those that its orchestrator starts')
    .option('--max-vms <count>', 'with auto: the most that get the guarantee')
    .option('--guarantee <rate>', "each VM's guarantee, like 100Mbit")
    .option('--inbound <rate>', 'what each VM may receive (default: its guarantee)')
    .option('--outside <rate>', "each VM's guarantee to and from the gateways")
    .option('--limit <rate>', 'the most that each VM may send to other hosts')
    .option('--survivability <fraction>', 'the share of its VMs that must outlive any one host or rack')
    .option('--fault-domain <kind>', 'what survivability counts: host or rack (default: host)')
    .option('--hosts <list>', 'pin its VMs, like h1=2,h2=1')
    .option('--vm <name@host=rate[,inbound]>', 'give a pinned VM its own guarantee; repeatable', collect);

export function addTenant(tenant: Command): void {
  const load = () => import('../commands/tenant.js');
  sizing(tenant.command('add [name]').description('admit a tenant'))
    .option('--tenants <file>', 'admit all the tenants of a file, or none')
    .option('--idempotency-key <key>', 'a repeat with the same key admits nothing more')
    .action(lazily(async () => (await load()).add));
  usingApi(tenant.command('list').description('list the tenants')).action(lazily(async () => (await load()).list));
  usingApi(tenant.command('show <name>').description("show a tenant's hosts and tree")).action(
    lazily(async () => (await load()).show),
  );
  usingApi(tenant.command('explain <name>').description('say why a tenant has the rate that it has')).action(
    lazily(async () => (await import('../observe/explain.js')).explain),
  );
  usingApi(tenant.command('report <name>').description('say for how much of the time a tenant had its guarantee'))
    .option('--since <when>', 'a duration like 30d, or a date like 2026-01-31 (default: 30d)')
    .option('--until <when>', 'the same (default: now)')
    .action(lazily(async () => (await import('../observe/report.js')).report));
  sizing(
    tenant.command('resize <name>').description('change a tenant without moving its VMs; none restores a default'),
  ).action(lazily(async () => (await load()).resize));
  usingApi(tenant.command('migrate <name>').description("move some of a tenant's VMs to another host"))
    .option('--from <host>', 'the host that they leave')
    .option('--to <host>', 'their new host (default: where placement finds room)')
    .option('--vms <count>', 'how many (default: 1)')
    .option('--vm <name>', 'the one that has this guarantee of its own')
    .option('--now', 'they are stopped or have moved already, so reserve only the new host')
    .option('--finish', 'they have arrived: free the old host')
    .option('--cancel', 'they stay: free the new host')
    .action(lazily(async () => (await import('../commands/maintenance.js')).migrate));
  usingApi(
    tenant.command('rename <name> <new-name>').description('rename a tenant; the old name stays as an alias'),
  ).action(lazily(async () => (await load()).rename));
  usingApi(tenant.command('room <name>').description('list the hosts on which one more of its VMs would fit'))
    .option('--hosts <list>', 'only look at these')
    .option('--vms <count>', 'room for so many, such as one for each NIC (default: 1)')
    .action(lazily(async () => (await load()).room));
  usingApi(tenant.command('export').description('print a tenants file that "apply" and "plan" accept'))
    .option('--hosts', 'also fix the hosts of the tenants that QShare placed')
    .action(lazily(async () => (await import('../commands/apply.js')).exportTenants));
  usingApi(tenant.command('remove <name>').description('free what a tenant holds')).action(
    lazily(async () => (await load()).remove),
  );
}

export function addApply(program: Command): void {
  usingApi(program.command('apply').description('make the tenants match a file, all or nothing'))
    .requiredOption('--tenants <file>', 'YAML, JSON or CSV')
    .option('--prune', 'remove the tenants that it does not list')
    .option('--dry-run', 'only say what would change')
    .action(lazily(async () => (await import('../commands/apply.js')).apply));
}
