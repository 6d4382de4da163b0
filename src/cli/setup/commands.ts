/** `qshare init` and `qshare join`. */
import { existsSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { Refusal } from '../../model/errors.js';
import { changeAccess, withKey } from '../../system/security/access.js';
import { print, sections } from '../render/output.js';
import { FabricEditor } from './fabric-editor.js';
import { askToJoin, parseToken } from './invitation.js';
import { describeInvitation, prepareInvitation, type InviteFlags } from './invite.js';
import { agentHere, allocatorHere, startDaemon, writeShared, type HostFlags } from './machine.js';
import { clusterMembers, ownAddress } from './survey.js';

export async function init(flags: HostFlags & InviteFlags & { dryRun?: boolean }): Promise<void> {
  const allocator = await allocatorHere(flags);
  if (existsSync(allocator.fabric) && !flags.dryRun)
    throw new Refusal(
      `${allocator.fabric} exists. To add hosts to it, run "qshare invite"; to start again, move it away`,
    );
  const agent = await agentHere({ ...flags, force: Boolean(flags.force ?? flags.dryRun) });
  const { survey } = agent;
  const editor = new FabricEditor();
  editor.addHost(survey);
  for (const name of await clusterMembers(agent.proxmoxDir)) editor.addHost({ ...survey, name }, true);
  editor.suggestServices(survey.services);
  const fabric = editor.toString();
  if (flags.dryRun) return print(flags, { fabric }, () => fabric.trimEnd());

  const openInvitation = await prepareInvitation(flags, ownAddress);
  await changeAccess(allocator.access, (list) => withKey(list, survey.name, agent.publicKey, 'revoke that one first'));
  writeShared(allocator.fabric, fabric);
  agent.pointAt('127.0.0.1', allocator.welcome);
  await startDaemon(flags, 'allocator');
  await startDaemon(flags, 'agent');
  const invitation = await openInvitation(survey.services);
  print(flags, { fabric, ...invitation }, () =>
    sections(`Wrote ${allocator.fabric}:`, fabric.trimEnd(), describeInvitation(invitation)),
  );
}

export async function join(given: string, flags: HostFlags): Promise<void> {
  const token = parseToken(given === '-' ? await text(process.stdin) : given);
  const agent = await agentHere(flags);
  const { survey } = agent;
  agent.pointAt(token.ip, await askToJoin(token, { version: 1, key: agent.publicKey, survey }));
  await startDaemon(flags, 'agent');
  const uplink = survey.bond ?? survey.links[0]?.port ?? '';
  print(flags, { host: survey.name, uplink }, () => `Joined as ${survey.name}, with the uplink ${uplink}.`);
}
