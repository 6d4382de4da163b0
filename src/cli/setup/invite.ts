/** `qshare invite`. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect, isIP, isIPv6 } from 'node:net';
import * as z from 'zod';
import { InputError } from '../../model/errors.js';
import { durationField } from '../../model/input/fields.js';
import { CLI_PATH } from '../../system/files.js';
import { isListening } from '../../system/unix-socket.js';
import { parseFlags } from '../flags.js';
import { print } from '../render/output.js';
import { askOnce } from './invitation.js';
import { inviterSocketIn, type InvitationSpec } from './inviter.js';
import { allocatorHere, folderOf, type MachineFlags } from './machine.js';
import { ownAddress } from './survey.js';

export interface InviteFlags extends MachineFlags {
  address?: string;
  for?: string;
}

export interface Invitation {
  token: string;
  expires: string;
  /** To end this process withdraws every token. */
  pid: number;
}

/** Starts the process that lets hosts in, unless an earlier invitation has. */
async function askInviter(configDir: string, spec: InvitationSpec) {
  const path = inviterSocketIn(configDir);
  const child = (await isListening(path))
    ? undefined
    : fork(CLI_PATH, ['__invitation', configDir], { detached: true, stdio: ['ignore', 'ignore', 'ignore', 'ipc'] });
  try {
    if (child) {
      const ended = once(child, 'exit').then(() => [{ error: 'the invitation ended before it listened' }]);
      const [{ error }] = (await Promise.race([once(child, 'message'), ended])) as [{ error?: string }];
      // Another `invite` may have started one at the same moment.
      if (error && !(await isListening(path))) throw new Error(error);
    }
    return await askOnce(connect(path), spec, z.object({ token: z.string(), pid: z.int() }));
  } finally {
    if (child?.connected) child.disconnect();
    child?.unref();
  }
}

/** Checks the flags, and gives a function that opens the invitation. */
export async function prepareInvitation(flags: InviteFlags) {
  const { for: forMs = 30 * 60_000 } = parseFlags(z.object({ for: durationField(1000, 86_400_000).optional() }), flags);
  const { config, agents, welcome } = await allocatorHere(flags);
  const ip = flags.address ?? (await ownAddress());
  if (!ip || !isIP(ip)) throw new InputError('give the IP address at which other hosts reach this one, with --address');
  if (isIPv6(ip) && /^tcp:\/\/[\d.]+:/.test(agents)) {
    const cure = `set "agents: tcp://*:${welcome.agentsPort}", and restart the allocator if it runs`;
    throw new InputError(`${config}: the allocator listens on IPv4 alone, so no agent would reach ${ip}; ${cure}`);
  }
  return async (services?: InvitationSpec['services']): Promise<Invitation> => ({
    ...(await askInviter(folderOf(flags), { ip, forMs, services })),
    expires: new Date(Date.now() + forMs).toISOString(),
  });
}

export const describeInvitation = ({ token, expires, pid }: Invitation) =>
  `On each other host, run:\n\n  qshare join ${token}\n\nThat works until ${expires}, or until you end process ${pid}.`;

export async function invite(flags: InviteFlags): Promise<void> {
  const open = await prepareInvitation(flags);
  print(flags, await open(), describeInvitation);
}
