/** `qshare invite`. The allocator may not write its own fabric or access file, so a process of root's lets hosts in. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import * as z from 'zod';
import { codeOf, InputError, messageOf, Refusal } from '../../model/errors.js';
import { durationField } from '../../model/input/fields.js';
import { DEFAULT_API } from '../../protocol/defaults.js';
import { CLI_PATH } from '../../system/files.js';
import { parseApiAddress } from '../../system/listen-address.js';
import { changeAccess, readAccess, withKey } from '../../system/security/access.js';
import { clientOf } from '../connection.js';
import { parseFlags } from '../flags.js';
import { print } from '../render/output.js';
import { FabricEditor } from './fabric-editor.js';
import { DEFAULT_JOIN_PORT, formatToken, listenForHosts, makeSecret, type JoinRequest } from './invitation.js';
import { allocatorHere, folderOf, readText, writeShared, type MachineFlags } from './machine.js';
import { ownAddress, surveySchema } from './survey.js';

export interface InviteFlags extends MachineFlags {
  address?: string;
  for?: string;
}

const orderSchema = z.object({
  configDir: z.string(),
  ip: z.string(),
  forMs: z.number(),
  /** From `init`: those that the first host runs. Each host that joins may add to them. */
  services: surveySchema.shape.services.optional(),
});
type Order = z.infer<typeof orderSchema>;

export interface Invitation {
  token: string;
  expires: string;
  /** To end this process withdraws the token. */
  pid: number;
}

async function reloadAllocator(order: Order): Promise<void> {
  const { api = parseApiAddress(DEFAULT_API), tlsCert } = await allocatorHere(order);
  const host = 'host' in api && (/^(0\.0\.0\.0|::|\*)$/.test(api.host) ? 'localhost' : api.host);
  const address =
    'path' in api
      ? `unix:${api.path}`
      : `http${tlsCert ? 's' : ''}://${String(host).replace(/.*:.*/, '[$&]')}:${api.port}`;
  const tokenFile = join(order.configDir, 'admin.token');
  await clientOf({ api: address, tokenFile, ...(tlsCert && { ca: tlsCert }) }).reload();
}

/** All or nothing. A host that repeats its request gets the same answer. */
async function admit(order: Order, { key, survey }: JoinRequest) {
  const { fabric, access, welcome } = await allocatorHere(order);
  const enrol = (list: ReturnType<typeof readAccess>) =>
    withKey(list, survey.name, key, `run "qshare keys revoke ${survey.name}" on the allocator first, or give --host`);
  enrol(readAccess(access));
  const before = readText(fabric);
  const editor = new FabricEditor(before);
  editor.addHost(survey);
  if (order.services) editor.suggestServices([...order.services, ...survey.services]);
  writeShared(fabric, editor.toString());
  try {
    await reloadAllocator(order);
  } catch (error) {
    writeShared(fabric, before);
    throw new Refusal(`the allocator did not take ${survey.name} in: ${messageOf(error)}`);
  }
  await changeAccess(access, enrol);
  return welcome;
}

/** The process that `openInvitation` leaves behind. */
export async function serve(): Promise<void> {
  if (!process.send) throw new InputError('this is for "qshare invite" to start');
  const order = orderSchema.parse((await once(process, 'message'))[0]);
  const token = { ip: order.ip, port: DEFAULT_JOIN_PORT, secret: makeSecret() };
  const listen = (port: number) => listenForHosts({ ...token, port }, (request) => admit(order, request));
  try {
    // An earlier invitation may still have the usual port.
    const { port, stop } = await listen(token.port).catch((error: unknown) => {
      if (codeOf(error) === 'EADDRINUSE') return listen(0);
      throw error;
    });
    process.send({ token: formatToken({ ...token, port }) });
    await sleep(order.forMs);
    await stop();
  } catch (error) {
    process.send({ error: `cannot listen on ${order.ip}: ${messageOf(error)}` });
  }
}

/** Checks the flags, and gives a function that opens it. `usualIp` is for when they name no address. */
export async function prepareInvitation(flags: InviteFlags, usualIp: () => Promise<string | undefined>) {
  const { for: forMs = 30 * 60_000 } = parseFlags(z.object({ for: durationField(1000, 86_400_000).optional() }), flags);
  const ip = flags.address ?? (await usualIp());
  if (!ip || !isIP(ip)) throw new InputError('give the IP address at which other hosts reach this one, with --address');
  return async (services?: Order['services']): Promise<Invitation> => {
    const child = fork(CLI_PATH, ['__invitation'], { detached: true, stdio: ['ignore', 'ignore', 'ignore', 'ipc'] });
    child.send({ configDir: folderOf(flags), ip, forMs, services } satisfies Order);
    const ended = once(child, 'exit').then(() => [{ error: 'the invitation ended before it listened' }]);
    const [{ token, error }] = (await Promise.race([once(child, 'message'), ended])) as [
      Partial<Record<string, string>>,
    ];
    if (child.connected) child.disconnect();
    child.unref();
    if (!token) throw new Error(error);
    return { token, expires: new Date(Date.now() + forMs).toISOString(), pid: child.pid ?? 0 };
  };
}

export const describeInvitation = ({ token, expires, pid }: Invitation) =>
  `On each other host, run:\n\n  qshare join ${token}\n\nThat works until ${expires}, or until you end process ${pid}.`;

export async function invite(flags: InviteFlags): Promise<void> {
  await allocatorHere(flags);
  const open = await prepareInvitation(flags, ownAddress);
  print(flags, await open(), describeInvitation);
}
