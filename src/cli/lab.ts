import * as z from 'zod';
import { NETWORKS } from '../lab/blueprint.js';
import { runLab } from '../lab/run.js';
import { intervalField } from '../model/fields.js';
import { readFabric, readTenants } from '../system/documents.js';
import { parseFlags } from './flags.js';
import { say } from './output.js';
import { interruptSignal } from './signals.js';

const flagsSchema = z.object({ interval: intervalField, network: z.enum(NETWORKS) });

export async function labRun(
  command: string[],
  flags: { fabric: string; tenants: string; kernel?: string },
): Promise<void> {
  const { interval: intervalMs, network } = parseFlags(flagsSchema, flags);
  const fabric = await readFabric(flags.fabric);
  const { value: tenants } = await readTenants(flags.tenants, fabric);
  const { stdin, stdout } = process;
  process.exitCode = await runLab({
    fabric,
    tenants,
    intervalMs,
    network,
    kernel: flags.kernel,
    command,
    stdin,
    stdout,
    say,
    signal: interruptSignal(),
  });
}
