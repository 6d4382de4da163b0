/**
 * cli/declare/ declares commands and flags, apart from the code that runs them.
 *
 * Flags that several commands have.
 */
import type { Command } from 'commander';

/** Commander hands over arguments and flags untyped. Each command states their types in its own signature. */
export function lazily(load: () => Promise<(...args: never[]) => Promise<void> | void>) {
  return async (...args: unknown[]) => (await load())(...(args as never[]));
}

export const collect = (value: string, earlier: string[] = []) => [...earlier, value];

export const reporting = (command: Command) => command.option('--json', 'print JSON, with rates in bit/s');

export const connecting = (command: Command) =>
  command
    .option(
      '--api <addresses>',
      "the allocator's API, or several with commas (default: $QSHARE_API, or 127.0.0.1:7470)",
    )
    .option('--token-file <file>', 'its token (default: $QSHARE_TOKEN, or $QSHARE_TOKEN_FILE)')
    .option('--ca <file>', 'the certificate that signed its own (default: $QSHARE_CA)');

export const usingApi = (command: Command) => connecting(reporting(command));

export const policy = (command: Command) =>
  command
    .option('--promotion <policy>', 'lend queues on-demand, or only periodic (default: on-demand)')
    .option(
      '--probing <mode>',
      'shared tenants above their guarantee: off, conservative or aggressive (default: conservative)',
    );
