/** The daemons, and the commands that look after their keys and their store. */
import type { Command } from 'commander';
import { lazily, policy, reporting, usingApi } from './options.js';

const configured = (command: Command) =>
  command
    .option('--config <file>', 'a file with any of these settings')
    .option('--state-dir <path>', 'where it keeps its state (default: under /var/lib/qshare)');

const daemon = (command: Command) =>
  configured(command)
    .option('--log-level <level>', 'debug, info, warn or error (default: info)')
    .option('--key <file>', 'its secret key');

const serving = (command: Command) =>
  command
    .option('--access <file>', 'the keys and tokens that it accepts')
    .option('--tls-cert <file>', 'serve HTTPS with this certificate')
    .option('--tls-key <file>', 'and this key');

const storing = (command: Command) =>
  command
    .option('--etcd <urls>', 'the store is in etcd, whose members these are')
    .option('--etcd-prefix <prefix>', 'under this (default: /qshare/)')
    .option('--etcd-compact', 'compact etcd even if other programs use it')
    .option('--etcd-ca <file>', "the certificate that signed etcd's")
    .option('--etcd-cert <file>', 'a client certificate for etcd')
    .option('--etcd-key <file>', 'and its key');

const agentOf = (command: Command) =>
  daemon(command)
    .option(
      '--allocator <endpoints>',
      'where the allocator listens, or several with commas (default: tcp://127.0.0.1:7471)',
    )
    .option('--allocator-key <key>', "the allocator's public key")
    .option('--ovsdb <socket>', "Open vSwitch's database (default: where ovs-vsctl looks)");

const previewing = (command: Command) =>
  command.option('--dry-run', 'print what it would write, and exit').option('--json', 'print that as JSON');

export function addDaemons(program: Command): void {
  previewing(
    storing(serving(policy(daemon(program.command('allocator').description('place tenants and lend them queues'))))),
  )
    .option('--fabric <file>', 'hosts, switches and links')
    .option('--api <address>', 'serve HTTP on host:port or unix:/path (default: 127.0.0.1:7470)')
    .option('--agents <endpoint>', 'listen for agents here (default: tcp://127.0.0.1:7471)')
    .option('--advertise <url>', 'with etcd: where other allocators send their clients while this one leads')
    .option('--first-mode <mode>', 'the mode of a new store: observe, enforce or off (default: enforce)')
    .option('--interval <time>', 'how often queues are lent anew (default: 4s)')
    .option('--drain <time>', 'how long a queue rests between tenants (default: 100ms)')
    .option('--keep-place <time>', 'how long a stopped VM keeps its place under "vms: auto" (default: 30s)')
    .option('--switch-writes <count>', 'the most writes to one switch in a second (default: 20)')
    .option('--uninstall', "take QShare's queues off the switches, and exit")
    .action(lazily(async () => (await import('../daemons/allocator.js')).allocator));
  serving(agentOf(program.command('agent').description('enforce guarantees on this host')))
    .option('--host <name>', 'its name in the fabric (default: the host name)')
    .option('--socket <path>', 'where "qshare vm" reaches it (default: under /run/qshare)')
    .option('--datapath <name>', 'kmod, bpf, or auto for the module if it loads (default: auto)')
    .option('--feedback <address>', "where other agents reach it by UDP (default: the uplink's address, port 7472)")
    .option('--metrics <address>', 'serve Prometheus metrics on host:port or unix:/path')
    .option('--libvirt-dir <path>', "libvirt's status files (default: /run/libvirt/qemu)")
    .option('--proxmox-dir <path>', "a Proxmox VE cluster's files (default: /etc/pve)")
    .option('--replace-qdisc', "replace someone else's qdisc on the uplink")
    .option('--load-module', 'load the installed kernel module, in place of one of another revision, and exit')
    .option('--uninstall', 'take QShare off this host, and exit')
    .hook('preAction', async () => (await import('../../system/small-heap.js')).keepHeapSmall())
    .action(lazily(async () => (await import('../daemons/agent.js')).agent));
  previewing(agentOf(program.command('switch-agent').description('configure the switch that this runs on')))
    .option('--switch <name>', 'its name in the fabric (default: the host name)')
    .option('--redis <socket>', "SONiC's database (default: /var/run/redis/redis.sock)")
    .option('--uninstall', 'put the switch back as it was found, and exit')
    .action(lazily(async () => (await import('../daemons/switch-agent.js')).switchAgent));
  usingApi(program.command('neutron').description("keep tenants in step with OpenStack's minimum-bandwidth rules"))
    .option('--config <file>', 'a file with any of these settings')
    .option('--log-level <level>', 'debug, info, warn or error (default: info)')
    .option('--clouds <file>', "OpenStack's credentials (default: /etc/openstack/clouds.yaml)")
    .option('--cloud <name>', 'the entry of that file, if it has several')
    .option('--interval <time>', 'how long it waits between readings (default: 10s)')
    .option('--outside-share <fraction>', 'how much of each rule also holds to the outside (default: 100%)')
    .option('--page-size <count>', 'how many ports it asks for at once (default: 500)')
    .option('--once', 'read once, print what changed, and exit')
    .option('--dry-run', 'only say what would change')
    .action(lazily(async () => (await import('../daemons/neutron.js')).neutron));
}

export function addKeys(keys: Command): void {
  const add = (usage: string, description: string, name: keyof typeof import('../daemons/keys.js')) =>
    reporting(keys.command(usage).description(description)).action(
      lazily(async () => (await import('../daemons/keys.js'))[name]),
    );
  const editing = (command: Command) =>
    command.option('--access <file>', "the allocator's access file", '/etc/qshare/access.json');
  add('make <file>', 'write a new secret key, and print its public key', 'make');
  add('show <file>', "print a secret key's public key", 'show');
  editing(add('enrol <name> <public-key>', 'let a host or a switch agent in', 'enrol')).option(
    '--replace',
    'in place of the key that it has',
  );
  editing(add('token <name>', 'make a token for the API', 'token'))
    .option('--role <role>', 'admin or read', 'read')
    .option('--out <file>', 'write it there, and do not print it');
  const sharing = (command: Command) =>
    editing(command).option('--config <file>', 'use what allocators share, in the etcd that these settings name');
  sharing(add('revoke <name>', 'shut a host or a switch agent out', 'revoke')).option(
    '--token',
    'revoke the token of that name instead',
  );
  editing(add('rename <name> <new-name>', "move a host's or a switch agent's key to its new name", 'rename'));
  sharing(add('list', 'list the keys and tokens', 'list'));
}

export function addStore(store: Command): void {
  storing(
    configured(store.command('export').description('print the whole store as JSON; the allocator may be running')),
  )
    .option('--out <file>', 'write it there instead')
    .action(lazily(async () => (await import('../daemons/store.js')).exportTo));
  reporting(
    storing(
      configured(store.command('import <file>').description('fill a store from an export, with the allocator stopped')),
    ),
  )
    .option('--force', 'even if it has tenants')
    .action(lazily(async () => (await import('../daemons/store.js')).importFrom));
}
