import { hostname } from 'node:os';
import * as z from 'zod';
import { parseFeedbackAddress } from '../agent/address.js';
import { agentSocketOf } from '../agent/client.js';
import { startAgent, uninstallAgent } from '../agent/daemon.js';
import { parseEndpoint } from '../allocator/addresses.js';
import { DATAPATH_CHOICES } from '../datapath/choose.js';
import { nameField, parsedBy } from '../model/fields.js';
import { DEFAULT_ENDPOINT } from '../protocol/transport.js';
import { defaultStateDir } from '../system/files.js';
import { createLogger } from '../system/log.js';
import { daemonFields, pathField, readSettings, runUntilInterrupted } from './daemon.js';
import { say } from './output.js';

const settingsSchema = z
  .strictObject({
    ...daemonFields,
    host: nameField,
    allocator: z.string().transform(parsedBy(parseEndpoint)),
    socket: pathField,
    feedback: z.string().transform(parsedBy(parseFeedbackAddress)),
    datapath: z.enum(DATAPATH_CHOICES),
    replaceQdisc: z.boolean(),
  })
  .partial();

export async function agent(flags: { config?: string; uninstall?: boolean }): Promise<void> {
  const given = await readSettings(settingsSchema, flags);
  const settings = {
    host: given.host ?? hostname(),
    allocator: given.allocator ?? DEFAULT_ENDPOINT,
    socket: given.socket ?? agentSocketOf(),
    datapath: given.datapath ?? 'auto',
    feedback: given.feedback,
    stateDir: given.stateDir ?? defaultStateDir('agent'),
    replaceQdisc: given.replaceQdisc ?? false,
  };
  if (flags.uninstall)
    return uninstallAgent(settings).then(() => say('the uplink has its default qdisc, and no VM is attached'));
  await runUntilInterrupted(startAgent(settings, createLogger('agent', given.logLevel ?? 'info')));
}
