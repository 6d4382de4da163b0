/** Every command and flag. A command's code loads only when it runs, which keeps starts quick and the agent small. */
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { PACKAGE_ROOT } from '../system/files.js';

/** Commander hands over arguments and flags untyped. Each command states their types in its own signature. */
function lazily(load: () => Promise<(...args: never[]) => Promise<void>>) {
  return async (...args: unknown[]) => (await load())(...(args as never[]));
}

const reporting = (command: Command) => command.option('--json', 'print JSON, with rates in bit/s');

const usingApi = (command: Command) =>
  reporting(command).option('--api <address>', "the allocator's API (default: $QSHARE_API, or 127.0.0.1:7470)");

const usingAgent = (command: Command) => reporting(command).option('--socket <path>', "the agent's socket");

const usingFiles = (command: Command) =>
  command
    .requiredOption('--fabric <file>', 'hosts, switches and links')
    .requiredOption('--tenants <file>', 'tenants, admitted in order');

const usingLab = (command: Command) =>
  command
    .option('--datapath <name>', 'what enforces on the hosts: auto, kmod or bpf', 'auto')
    .option('--kernel <series>', "use the QEMU guest, with this Debian kernel (the guest's default: 6.1)");

const daemon = (command: Command) =>
  command
    .option('--config <file>', 'a file with any of these settings')
    .option('--state-dir <path>', 'where it keeps its state (default: under /var/lib/qshare)')
    .option('--log-level <level>', 'debug, info, warn or error (default: info)');

const policy = (command: Command) =>
  command
    .option('--promotion <policy>', 'lend queues on-demand, or only periodic (default: on-demand)')
    .option(
      '--probing <mode>',
      'shared tenants above their guarantee: off, conservative or aggressive (default: conservative)',
    );

const sizing = (command: Command) =>
  usingApi(command)
    .option('--vms <count>', 'how many VMs')
    .option('--guarantee <rate>', "each VM's guarantee, like 100Mbit")
    .option('--survivability <fraction>', 'the share of its VMs that must outlive any one host')
    .option('--hosts <list>', 'pin its VMs, like h1=2,h2=1');

function addDaemons(program: Command): void {
  policy(daemon(program.command('allocator').description('place tenants and lend them queues')))
    .option('--fabric <file>', 'hosts, switches and links')
    .option('--api <address>', 'serve HTTP on host:port or unix:/path (default: 127.0.0.1:7470)')
    .option('--agents <endpoint>', 'listen for agents here (default: tcp://127.0.0.1:7471)')
    .option('--insecure', 'allow addresses beyond loopback, with no authentication')
    .option('--interval <time>', 'how often queues are lent anew (default: 4s)')
    .option('--drain <time>', 'how long a queue rests between tenants (default: 100ms)')
    .option('--switch-writes <count>', 'the most writes to one switch in a second (default: 20)')
    .option('--uninstall', "take QShare's queues off the switches, and exit")
    .action(lazily(async () => (await import('./allocator.js')).allocator));
  daemon(program.command('agent').description('enforce guarantees on this host'))
    .option('--host <name>', 'its name in the fabric (default: the host name)')
    .option('--allocator <endpoint>', 'where the allocator listens (default: tcp://127.0.0.1:7471)')
    .option('--socket <path>', 'where "qshare vm" reaches it (default: under /run/qshare)')
    .option('--datapath <name>', 'kmod, bpf, or auto for the module if it loads (default: auto)')
    .option('--feedback <address>', "where other agents reach it by UDP (default: the uplink's address, port 7472)")
    .option('--replace-qdisc', "replace someone else's qdisc on the uplink")
    .option('--uninstall', 'take QShare off this host, and exit')
    .hook('preAction', async () => (await import('../system/small-heap.js')).keepHeapSmall())
    .action(lazily(async () => (await import('./agent.js')).agent));
}

function addTenant(tenant: Command): void {
  const load = () => import('./tenant.js');
  sizing(tenant.command('add [name]').description('admit a tenant'))
    .option('--tenants <file>', 'admit all the tenants of a file, or none')
    .action(lazily(async () => (await load()).add));
  usingApi(tenant.command('list').description('list the tenants')).action(lazily(async () => (await load()).list));
  usingApi(tenant.command('show <name>').description("show a tenant's hosts and tree")).action(
    lazily(async () => (await load()).show),
  );
  sizing(tenant.command('resize <name>').description('change a tenant without moving its VMs')).action(
    lazily(async () => (await load()).resize),
  );
  usingApi(tenant.command('remove <name>').description('free what a tenant holds')).action(
    lazily(async () => (await load()).remove),
  );
}

function addVm(vm: Command): void {
  const load = () => import('./vm.js');
  usingAgent(vm.command('attach <interface>').description("bind a VM's tap or veth to a tenant"))
    .requiredOption('--tenant <name>', 'its tenant')
    .action(lazily(async () => (await load()).attach));
  usingAgent(vm.command('detach <interface>').description('unbind it')).action(
    lazily(async () => (await load()).detach),
  );
  usingAgent(vm.command('list').description("list this host's VMs and their counters")).action(
    lazily(async () => (await load()).list),
  );
}

export function createProgram(): Command {
  const { version } = JSON.parse(readFileSync(`${PACKAGE_ROOT}/package.json`, 'utf8')) as { version: string };
  const program = new Command('qshare')
    .description('Work-conserving bandwidth guarantees for the tenants of a KVM cloud')
    .version(version)
    .exitOverride();
  addDaemons(program);
  addTenant(program.command('tenant').description('admit and inspect tenants'));
  addVm(program.command('vm').description("bind this host's interfaces to tenants"));
  usingApi(program.command('status').description('show tenants, hosts and switches')).action(
    lazily(async () => (await import('./status.js')).status),
  );
  reporting(
    usingFiles(program.command('plan').description('place and bind offline, as if every tenant were busy')),
  ).action(lazily(async () => (await import('./plan.js')).plan));
  const lab = program.command('lab').description('try a fabric in network namespaces');
  usingLab(
    policy(
      usingFiles(
        lab.command('run <command...>').description('build the fabric, run the command, and remove everything'),
      ),
    ),
  )
    .option('--interval <time>', 'how often queues are lent anew', '4s')
    .option('--network <kind>', 'how VMs reach the uplink: bridged, routed or vxlan', 'bridged')
    .action(lazily(async () => (await import('./lab.js')).labRun));
  reporting(usingLab(program.command('demo').description('three tenants on one link, with QShare and without'))).action(
    lazily(async () => (await import('./demo.js')).demo),
  );
  return program;
}
