/** `qshare init` and `qshare join`. */
import { existsSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { Refusal } from '../../model/errors.js';
import { changeAccess, withKey } from '../../system/security/access.js';
import { print, printable, sections } from '../render/output.js';
import { changeSettings, writeShared } from './edited-file.js';
import { FabricEditor } from './fabric-editor.js';
import { askToJoin, parseToken } from './invitation.js';
import { describeInvitation, prepareInvitation, type InviteFlags } from './invite.js';
import { agentHere, allocatorHere, startDaemon, type HostFlags } from './machine.js';
import { clusterMembers } from './survey.js';

const NEXT = `QShare starts in the mode "observe": it counts traffic, and changes none. Once the hosts have joined, run:

  qshare status         # to see who sends what, and which links are full
  qshare mode enforce   # to put guarantees in force`;

const describeGuesses = (guesses: string[]) =>
  guesses.length > 0 && ['QShare had to guess:', ...guesses.map(printable)].join('\n  - ');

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
  const fabric = editor.toBytes().toString();
  const { guesses } = editor;
  if (flags.dryRun) {
    // What is printed may be saved as a fabric file.
    const remarks = (describeGuesses(guesses) || '').replace(/^(?=.)/gm, '# ');
    return print(flags, { fabric, guesses }, () => sections(fabric.trimEnd(), remarks));
  }

  const openInvitation = await prepareInvitation(flags);
  await changeAccess(allocator.access, (list) => withKey(list, survey.name, agent.publicKey, 'revoke that one first'));
  if (!allocator.firstMode) changeSettings(allocator.config, { firstMode: 'observe' });
  writeShared(allocator.fabric, Buffer.from(fabric));
  agent.pointAt('127.0.0.1', allocator.welcome);
  await startDaemon(flags, 'allocator');
  await startDaemon(flags, 'agent');
  const invitation = await openInvitation(survey.services);
  print(flags, { fabric, guesses, ...invitation }, () =>
    sections(
      `Wrote ${allocator.fabric}:`,
      fabric.trimEnd(),
      describeGuesses(guesses),
      describeInvitation(invitation),
      (allocator.firstMode ?? 'observe') === 'observe' && NEXT,
    ),
  );
}

export async function join(given: string, flags: HostFlags): Promise<void> {
  const token = parseToken(given === '-' ? await text(process.stdin) : given);
  const agent = await agentHere(flags);
  const { survey } = agent;
  const { guesses, ...welcome } = await askToJoin(token, { key: agent.publicKey, survey });
  agent.pointAt(token.ip, welcome);
  await startDaemon(flags, 'agent');
  const uplink = survey.bond ?? survey.links[0]?.port ?? '';
  print(flags, { host: survey.name, uplink, guesses }, () =>
    sections(`Joined as ${survey.name}, with the uplink ${uplink}.`, describeGuesses(guesses)),
  );
}
