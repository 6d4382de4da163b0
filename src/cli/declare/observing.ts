/** The commands that look at a running fabric, and those that serve other programs. */
import type { Command } from 'commander';
import { connecting, lazily, usingApi } from './options.js';

export function addObserving(program: Command): void {
  usingApi(program.command('status').description('show tenants, hosts and switches'))
    .option('--check', 'exit with 1 unless every promise is known to be kept')
    .action(lazily(async () => (await import('../observe/status.js')).status));
  usingApi(program.command('top').description('watch tenants and ports, live'))
    .option('--search <text>', 'only tenants with this in their name or description')
    .option('--every <time>', 'how often to look', '1s')
    .option('--once', 'print one picture, as in a pipe')
    .action(lazily(async () => (await import('../observe/top.js')).top));
  connecting(program.command('metrics').description("print the allocator's Prometheus metrics")).action(
    lazily(async () => (await import('../observe/top.js')).metrics),
  );
  usingApi(program.command('doctor').description('check this machine, and say how to put it right'))
    .option('--config <file>', "the agent's settings (default: /etc/qshare/agent.yaml)")
    .option('--fabric <file>', 'check the uplink against this (default: against what the agent was told)')
    .option('--host <name>', "this host's name in the fabric")
    .option('--socket <path>', "the agent's socket")
    .action(lazily(async () => (await import('../doctor/command.js')).doctor));
  usingApi(program.command('verify').description('have the agents test whether the network keeps the promise'))
    .option('--load', 'also fill each path and overload each port, for a moment')
    .option('--hosts <list>', 'only between these (default: all)')
    .option('--dry-run', 'only say what it would do')
    .action(lazily(async () => (await import('../doctor/verify.js')).verify));
}

export function addIntegration(program: Command): void {
  program
    .command('schema <name>')
    .description(
      'print openapi, or the JSON Schema of a fabric, tenants, allocator, agent, switch-agent or access file',
    )
    .action(lazily(async () => (await import('../commands/schema.js')).schema));
  program
    .command('completion <shell>')
    .description('print completion for bash, zsh or fish')
    .action(lazily(async () => (await import('../commands/completion.js')).completion));
  program
    .command('__complete [words...]', { hidden: true })
    .action(lazily(async () => (await import('../commands/completion.js')).complete));
  program
    .command('libvirt-hook <operation> <phase>', { hidden: true })
    .option('--socket <path>', "the agent's socket")
    .action(lazily(async () => (await import('../commands/libvirt-hook.js')).hook));
}
