/**
 * cli/ is the `qshare` command. declare/ has more flags, commands/, observe/ and daemons/ do the work, and render/ words the
 * results.
 *
 * Every command and flag. A command's code loads only when it runs, which keeps starts quick and the agent small.
 */
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { PACKAGE_ROOT } from '../system/files.js';
import { addDaemons, addKeys, addStore } from './declare/daemons.js';
import { addIntegration, addObserving } from './declare/observing.js';
import { collect, lazily, policy, reporting, usingApi } from './declare/options.js';
import { addSetup } from './declare/setup.js';
import { addApply, addTenant } from './declare/tenants.js';

const usingAgent = (command: Command) => reporting(command).option('--socket <path>', "the agent's socket");

const usingFiles = (command: Command) =>
  command
    .requiredOption('--fabric <file>', 'hosts, switches and links')
    .requiredOption('--tenants <file>', 'tenants, admitted in order');

const usingLab = (command: Command) =>
  command
    .option('--datapath <name>', 'what enforces on the hosts: auto, kmod or bpf', 'auto')
    .option(
      '--kernel <series>',
      "use the QEMU guest, with this Debian kernel, like 6.12 or newest (the guest's default: 6.1)",
    );

function addVm(vm: Command): void {
  const load = () => import('./commands/vm.js');
  usingAgent(vm.command('attach <interface>').description("bind a VM's tap or veth to a tenant"))
    .requiredOption('--tenant <name>', 'its tenant')
    .option('--vm <name>', 'its name in the tenant, if it has a guarantee of its own')
    .option('--address <ip>', "the guest's IP address, where the fabric routes; repeatable", collect)
    .option('--mac <address>', "the guest's MAC address (default: those that it is seen to use); repeatable", collect)
    .action(lazily(async () => (await load()).attach));
  usingAgent(vm.command('detach <interface>').description('unbind it')).action(
    lazily(async () => (await load()).detach),
  );
  usingAgent(vm.command('list').description("list this host's VMs and their counters")).action(
    lazily(async () => (await load()).list),
  );
}

function addHost(host: Command): void {
  const load = () => import('./commands/maintenance.js');
  usingApi(host.command('drain <host...>').description('place no more VMs there, and find others for those they have'))
    .option('--now', 'their VMs are stopped, so reserve only the new hosts')
    .action(lazily(async () => (await load()).drain));
  usingApi(host.command('undrain <host...>').description('let them take VMs again')).action(
    lazily(async () => (await load()).undrain),
  );
}

const generating = (command: Command) =>
  reporting(command)
    .optionsGroup('Generated fabrics:')
    .option('--slots <count>', 'VMs on a host (default: 100)')
    .option('--host-speed <rate>', "a host's link (default: 10Gbit)")
    .option('--speed <rate>', 'a link between switches (default: 40Gbit)')
    .option('--queues <count>', "a port's queues for tenants, the shared one included (default: 7)")
    .option('--paths <where>', 'where tenants reserve: pinned, all or spread (default: pinned)')
    .option('--k <count>', 'fat-tree: ports on a switch (default: 16)')
    .option('--pods <count>', 'fat-tree: how many (default: k)')
    .option('--oversubscription <ratio>', 'fat-tree: leave out links until pods are at this ratio, like 4')
    .option('--racks <count>', 'leaf-spine, jellyfish: how many (default: 128)')
    .option('--rack-hosts <count>', 'leaf-spine, jellyfish: hosts in a rack (default: 8)')
    .option('--spines <count>', 'leaf-spine: how many (default: 2)')
    .option('--parallel <count>', 'leaf-spine: cables from a leaf to each spine (default: 1)')
    .option('--leaves <count>', 'leaf-spine: with 2, each host has a bond to a pair of leaves (default: 1)')
    .option('--peer-links <count>', 'leaf-spine: cables between the leaves of a pair (default: 0)')
    .option('--degree <count>', "jellyfish: a switch's neighbours (default: 8)")
    .optionsGroup('Options:')
    .option('--seed <number>', 'for whatever is random (default: 1)');

function addFabric(fabric: Command): void {
  const load = () => import('./commands/maintenance.js');
  usingApi(fabric.command('down <name...>').description('move tenants off these hosts, switches or ports')).action(
    lazily(async () => (await load()).mark('down')),
  );
  usingApi(fabric.command('up <name...>').description('put them back in service')).action(
    lazily(async () => (await load()).mark('up')),
  );
  usingApi(fabric.command('reload').description('have the allocator read its fabric file again'))
    .option('--force', 'even if that degrades tenants')
    .action(lazily(async () => (await load()).reload));
  reporting(
    fabric
      .command('import <file...>')
      .description('print a fabric from containerlab YAML, PTM dot, NetBox CSV or "lldpctl -f json"'),
  )
    .option('--format <name>', 'containerlab, dot, netbox or lldp (default: by their content)')
    .option('--speed <rate>', 'of a link that has none (default: 10Gbit)')
    .option('--slots <count>', 'VMs on a host (default: 10)')
    .option('--driver <name>', 'of every switch: fifo, static, linux, ovs, sonic or none (default: none)')
    .option('--hosts <list>', 'nodes that are hosts, whatever the files say')
    .option('--switches <list>', 'nodes that are switches')
    .action(lazily(async () => (await import('./commands/fabric.js')).importFabric));
  reporting(fabric.command('check [file]').description('validate a fabric, and draw it'))
    .option('--fabric <file>', 'the file, named as other commands take it')
    .option('--svg <file>', 'also draw it there')
    .action(lazily(async () => (await import('./commands/fabric.js')).check));
  reporting(fabric.command('config [file]').description("print a static switch's one-time configuration"))
    .option('--fabric <file>', 'the file, named as other commands take it')
    .requiredOption('--switch <name>', 'the switch')
    .option('--format <name>', 'table, linux, switchdev, sonic, openconfig, nvue or eos', 'table')
    .option('--undo', 'print only what takes it off again')
    .action(lazily(async () => (await import('./commands/fabric-config.js')).config));
  generating(fabric.command('generate <kind>').description('print a fat-tree, leaf-spine or jellyfish fabric')).action(
    lazily(async () => (await import('./topology.js')).generate),
  );
}

function addSimulate(simulate: Command): void {
  generating(simulate)
    .option('--fabric <file>', 'hosts, switches and links')
    .option('--topology <kind>', 'or generate a fat-tree, leaf-spine or jellyfish (default: fat-tree)')
    .option('--survivability <list>', "the tenants' survivability, each in turn (default: 0.5)")
    .option('--fault-domain <kind>', 'what survivability counts: host or rack (default: host)')
    .option('--mean-vms <count>', "the mean of the tenants' exponential sizes (default: 49)")
    .option('--guarantees <list>', 'rates that tenants draw from (default: 10M,50M,100M,200M,300M)')
    .option('--idle <list>', 'shares of tenants that are idle, each in turn (default: 0.1,0.3,0.5,0.7,0.9)')
    .option('--refusals <count>', 'fill the fabric until so many tenants are refused (default: 30)')
    .option('--load <fraction>', 'or let tenants come and go, asking for this share of the slots')
    .option('--runs <count>', 'how many seeds (default: 1)')
    .option('--baseline', "also run the paper's greedy placement")
    .option('--out <folder>', 'write the tables, JSON and plots there')
    .action(lazily(async () => (await import('./commands/simulate.js')).simulate));
}

export function createProgram(): Command {
  const { version } = JSON.parse(readFileSync(`${PACKAGE_ROOT}/package.json`, 'utf8')) as { version: string };
  const program = new Command('qshare')
    .description('Work-conserving bandwidth guarantees for the tenants of a KVM cloud')
    .version(version)
    .exitOverride();
  addSetup(program);
  addDaemons(program);
  usingApi(program.command('mode [mode]').description('show the mode, or set it: observe, enforce or off'))
    .option('--host <name>', 'only of this host or gateway')
    .option('--force', 'enforce in spite of problems that would void a promise')
    .action(lazily(async () => (await import('./commands/mode.js')).mode));
  addTenant(program.command('tenant').description('admit and inspect tenants'));
  addApply(program);
  addVm(program.command('vm').description("bind this host's interfaces to tenants"));
  addHost(program.command('host').description('empty hosts for maintenance'));
  addFabric(program.command('fabric').description('change the running fabric, or make and check a file'));
  addSimulate(program.command('simulate').description('fill a large fabric with tenants, and measure the result'));
  addObserving(program);
  addKeys(program.command('keys').description('make, enrol and revoke keys and tokens'));
  addStore(program.command('store').description("back the allocator's state up, or move it"));
  reporting(usingFiles(program.command('plan').description('place and bind offline, as if every tenant were busy')))
    .option('--dry-run', 'read the switches, and print what would be written to each')
    .action(lazily(async () => (await import('./commands/plan.js')).plan));
  const lab = program.command('lab').description('try a fabric in network namespaces');
  usingLab(
    policy(
      usingFiles(
        lab.command('run <command...>').description('build the fabric, run the command, and remove everything'),
      ),
    ),
  )
    .option('--interval <time>', 'how often queues are lent anew', '4s')
    .option(
      '--network <kind>',
      'how VMs reach the uplink: bridged, routed, vxlan or ovs; with bgp or evpn, switches run FRR',
      'bridged',
    )
    .option('--mode <mode>', 'the mode that it starts in: observe, enforce or off', 'enforce')
    .option('--buffer <size>', 'what each port of a switch can queue, such as 1MB (default: 25 ms of its speed)')
    .option('--slowdown <times>', "how much slower than real time a guest's clock runs (default: what it needs)")
    .action(lazily(async () => (await import('./commands/lab.js')).labRun));
  reporting(
    usingLab(
      program.command('demo').description('tenants, storage and a web server on one link, with QShare and without'),
    ),
  )
    .option('--web', 'keep playing with QShare, and serve its web page')
    .action(lazily(async () => (await import('./commands/demo.js')).demo));
  addIntegration(program);
  return program;
}
