/**
 * The process that lets hosts in. The allocator may not write its own fabric or access file, so this one is root's. It
 * holds every open invitation, so that all have the one port that a firewall lets through, and ends with the last of them.
 */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import * as z from 'zod';
import { InputError, messageOf, Refusal } from '../../model/errors.js';
import { DEFAULT_API } from '../../protocol/defaults.js';
import { parseApiAddress } from '../../system/listen-address.js';
import { changeAccess, readAccess, withKey } from '../../system/security/access.js';
import { Serial } from '../../system/serial.js';
import { claimSocketPath } from '../../system/unix-socket.js';
import { clientOf } from '../connection.js';
import { writeShared } from './edited-file.js';
import { FabricEditor } from './fabric-editor.js';
import { answerOnce, formatToken, JOIN_PORT, listenForHosts, makeSecret, type JoinRequest } from './invitation.js';
import { allocatorHere } from './machine.js';
import { surveySchema } from './survey.js';

const specSchema = z.object({
  ip: z.string(),
  forMs: z.number(),
  /** From `init`: the services that the first host runs. Each host that joins may add to them. */
  services: surveySchema.shape.services.optional(),
});
export type InvitationSpec = z.infer<typeof specSchema>;

/** Where `qshare invite` asks this process for an invitation. Only its own user may connect. */
export const inviterSocketIn = (configDir: string) => join(configDir, 'invite.sock');

async function reloadAllocator(configDir: string): Promise<void> {
  const { api = parseApiAddress(DEFAULT_API), tlsCert } = await allocatorHere({ configDir });
  const host = 'host' in api && (/^(0\.0\.0\.0|::|\*)$/.test(api.host) ? 'localhost' : api.host);
  const address =
    'path' in api
      ? `unix:${api.path}`
      : `http${tlsCert ? 's' : ''}://${String(host).replace(/.*:.*/, '[$&]')}:${api.port}`;
  const tokenFile = join(configDir, 'admin.token');
  await clientOf({ api: address, tokenFile, ...(tlsCert && { ca: tlsCert }) }).reload();
}

/** Adds a host to both the fabric and the access file, or to neither. A host may repeat its request. */
async function admit(configDir: string, { services }: InvitationSpec, { key, survey }: JoinRequest) {
  const { fabric, access, welcome } = await allocatorHere({ configDir });
  const enrol = (list: ReturnType<typeof readAccess>) =>
    withKey(list, survey.name, key, `run "qshare keys revoke ${survey.name}" on the allocator first, or give --host`);
  enrol(readAccess(access));
  const before = readFileSync(fabric);
  const editor = new FabricEditor(before);
  editor.addHost(survey);
  if (services) editor.suggestServices([...services, ...survey.services]);
  writeShared(fabric, editor.toBytes());
  try {
    await reloadAllocator(configDir);
  } catch (error) {
    writeShared(fabric, before);
    throw new Refusal(`the allocator did not take ${survey.name} in: ${messageOf(error)}`);
  }
  await changeAccess(access, enrol);
  return { ...welcome, guesses: editor.guesses };
}

/** `qshare invite` starts this process, and waits for one message, which says that it listens or why not. */
export async function serve(configDir: string): Promise<void> {
  if (!process.send) throw new InputError('this is for "qshare invite" to start');
  const turns = new Serial();
  const open = new Map<Buffer, InvitationSpec>();
  const addresses = new Set<string>();
  const end = () => {
    server.close();
    process.exit();
  };
  const endIfIdle = () => void turns.run(() => Promise.resolve(open.size || end()));

  async function take(spec: InvitationSpec) {
    const { ip, forMs } = spec;
    if (!addresses.has(ip)) {
      await listenForHosts(
        ip,
        () => [...open.keys()],
        (secret, request) =>
          turns.run(() => {
            const invited = open.get(secret);
            if (!invited) throw new Refusal('the token has expired');
            return admit(configDir, invited, request);
          }),
      );
    }
    addresses.add(ip);
    const secret = makeSecret();
    open.set(secret, spec);
    setTimeout(() => {
      open.delete(secret);
      endIfIdle();
    }, forMs);
    return { token: formatToken({ ip, port: JOIN_PORT, secret }), pid: process.pid };
  }

  const server = createServer((socket) => answerOnce(socket, (spec) => turns.run(() => take(specSchema.parse(spec)))));
  process.umask(0o077);
  process.once('SIGTERM', () => void turns.run(() => Promise.resolve(end()))).once('disconnect', endIfIdle);
  try {
    await claimSocketPath(inviterSocketIn(configDir), 'invitation');
    await once(server.listen(inviterSocketIn(configDir)), 'listening');
    process.send({});
  } catch (error) {
    process.send({ error: messageOf(error) });
  }
}
