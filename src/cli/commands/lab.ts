import { existsSync } from 'node:fs';
import * as z from 'zod';
import { DATAPATH_CHOICES } from '../../agent/datapath/choose.js';
import { NETWORKS, usesFrr, usesOvs } from '../../lab/blueprint.js';
import { usesBonds } from '../../lab/bonds.js';
import { fetchFrr } from '../../lab/frr.js';
import { MOST_FACTOR } from '../../lab/guest/cpu.js';
import { DEFAULT_KERNEL } from '../../lab/guest/kernel.js';
import { runLab } from '../../lab/run.js';
import { chooseVenue, type Venue } from '../../lab/venue.js';
import { bufferField, intervalField } from '../../model/input/fields.js';
import { modeSchema } from '../../protocol/mode.js';
import { policySchema } from '../../protocol/policy.js';
import { readFabric, readTenants } from '../../system/documents.js';
import { parseFlags } from '../flags.js';
import { say } from '../render/output.js';
import { interruptSignal } from '../signals.js';

const flagsSchema = z.object({
  interval: intervalField,
  buffer: bufferField.optional(),
  mode: modeSchema,
  network: z.enum(NETWORKS),
  slowdown: z.coerce.number().min(1).max(MOST_FACTOR).optional(),
});

const venueSchema = z.object({ datapath: z.enum(DATAPATH_CHOICES), kernel: z.string().optional() });

export function venueOf(flags: object, needsGuest = false): Promise<Venue> {
  const { datapath, kernel = needsGuest ? DEFAULT_KERNEL : undefined } = parseFlags(venueSchema, flags);
  return chooseVenue(datapath, kernel, say);
}

export async function labRun(
  command: string[],
  flags: { fabric: string; tenants: string; datapath: string; kernel?: string },
): Promise<void> {
  const { interval: intervalMs, buffer: bufferBytes, mode, network, slowdown } = parseFlags(flagsSchema, flags);
  const fabric = await readFabric(flags.fabric);
  const { value: tenants } = await readTenants(flags.tenants, fabric);
  const lacks = (module: string, isNeeded: boolean) => isNeeded && !existsSync(`/sys/module/${module}`);
  // The guest has no network to fetch it by.
  if (usesFrr(network)) await fetchFrr(say);
  const { stdin, stdout } = process;
  process.exitCode = await runLab({
    fabric,
    tenants,
    intervalMs,
    bufferBytes,
    mode,
    network,
    slowdown,
    policy: parseFlags(policySchema.partial(), flags),
    ...(await venueOf(flags, lacks('openvswitch', usesOvs(fabric, network)) || lacks('bonding', usesBonds(fabric)))),
    command,
    stdin,
    stdout,
    say,
    signal: interruptSignal(),
  });
}
