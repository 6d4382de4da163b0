/** Loads the kernel module, in place of one of another revision. */
import { existsSync } from 'node:fs';
import { codeOf, messageOf } from '../../model/errors.js';
import { QS_GENL_NAME, QS_QDISC_KIND } from '../../model/kernel/constants.js';
import { OtherRevision } from '../../protocol/revision.js';
import { attempt } from '../../system/programs.js';
import { poll } from '../../system/time.js';
import { KmodDatapath } from './kmod.js';
import { Command } from './layouts.js';
import { command, findFamily } from './netlink/generic.js';
import { deleteQdisc, listQdiscs, ROOT_PARENT } from './netlink/tc.js';

/** The kernel frees a qdisc, and its hold on the module, a little after it is deleted. */
const RELEASE_MS = 2000;

export const isModuleLoaded = () => existsSync(`/sys/module/${QS_GENL_NAME}`);

/** Leaves the module loaded, with nothing to do. These requests are the same in every revision. */
export async function clearModule(): Promise<void> {
  for (const { ifindex, kind, parent } of await listQdiscs())
    if (kind === QS_QDISC_KIND && parent === ROOT_PARENT) await deleteQdisc(ifindex, kind);
  await command(await findFamily(QS_GENL_NAME), 'clear the host', Command.delHost, []).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOENT') throw error;
  });
}

async function unloadModule(): Promise<void> {
  let complaint = '';
  await poll(RELEASE_MS, async () => {
    complaint = (await attempt('rmmod', [QS_GENL_NAME], { env: { ...process.env, LC_ALL: 'C' } })).stderr.trim();
    return !complaint.includes('in use');
  });
  if (isModuleLoaded()) throw new Error(complaint);
}

/** A module of another revision is cleared in any case. Fails with `OtherRevision` if none of this one can take its place. */
export async function openModule(): Promise<KmodDatapath> {
  try {
    return await KmodDatapath.open();
  } catch (error) {
    if (!(error instanceof OtherRevision)) throw error;
    await clearModule();
    return unloadModule()
      .then(() => KmodDatapath.open())
      .catch((failure: unknown) => {
        if (failure instanceof OtherRevision) throw failure;
        throw Object.assign(error, { message: `${error.message}; it cannot be replaced (${messageOf(failure)})` });
      });
  }
}

/** For a service manager to run before an agent that may not load modules itself. Resolves with what to tell the operator. */
export async function loadModule(): Promise<string> {
  (await openModule()).close();
  return 'the qshare module is loaded';
}
