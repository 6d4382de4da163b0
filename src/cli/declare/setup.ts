/** The commands that take a machine from its packages into a fabric. */
import type { Command } from 'commander';
import { lazily, reporting } from './options.js';

const onMachine = (command: Command) =>
  reporting(command).option('--config-dir <path>', "the daemons' settings (default: /etc/qshare)");

const surveying = (command: Command) =>
  command
    .option('--host <name>', "this host's name in the fabric (default: its host name)")
    .option('--uplink <interface>', 'its NIC or bond, or their bridge (default: where the default route leaves)')
    .option('--speed <rate>', 'of each of its links (default: what the NIC reports)')
    .option('--force', 'even if its agent has another allocator');

const inviting = (command: Command) =>
  command
    .option('--address <ip>', "where other hosts reach this machine (default: the default route's address)")
    .option('--for <time>', 'how long hosts may join (default: 30min)');

export function addSetup(program: Command): void {
  inviting(
    surveying(onMachine(program.command('init').description('write a first fabric, start it, and invite hosts'))),
  )
    .option('--dry-run', 'only print the fabric')
    .action(lazily(async () => (await import('../setup/commands.js')).init));
  inviting(
    onMachine(program.command('invite').description('on the allocator: print a token that lets hosts join')),
  ).action(lazily(async () => (await import('../setup/invite.js')).invite));
  surveying(
    onMachine(program.command('join <token>').description('add this host to a fabric; - reads the token')),
  ).action(lazily(async () => (await import('../setup/commands.js')).join));
  program
    .command('__invitation <folder>', { hidden: true })
    .action(lazily(async () => (await import('../setup/inviter.js')).serve));
}
