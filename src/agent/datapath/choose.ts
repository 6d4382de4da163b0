/** Which datapath a host runs. Only one may be in force at a time. */
import { messageOf } from '../../model/errors.js';
import { OtherRevision } from '../../protocol/revision.js';
import { findHooks } from './bpf/hooks.js';
import { DATAPATHS, type Datapath, type DatapathName } from './datapath.js';
import { KmodDatapath } from './kmod.js';
import { clearModule, isModuleLoaded, openModule } from './module.js';

export { isModuleLoaded };

export const DATAPATH_CHOICES = ['auto', ...DATAPATHS] as const;
export type DatapathChoice = (typeof DATAPATH_CHOICES)[number];

export async function openDatapath(name: DatapathName): Promise<Datapath> {
  return name === 'kmod' ? KmodDatapath.open() : (await import('./bpf/datapath.js')).BpfDatapath.open();
}

/** If the module is of another revision and cannot be replaced, this takes eBPF even where the module was asked for. */
export async function chooseDatapath(choice: DatapathChoice): Promise<{ datapath: Datapath; reason: string }> {
  if (choice === 'bpf') return { datapath: await openDatapath(choice), reason: 'it was asked for' };
  let noModule: string;
  try {
    const datapath = await openModule();
    await datapath.read();
    return { datapath, reason: choice === 'kmod' ? 'it was asked for' : 'the module is available' };
  } catch (error) {
    if (choice === 'kmod' && !(error instanceof OtherRevision)) throw error;
    noModule = messageOf(error);
  }
  try {
    return { datapath: await openDatapath('bpf'), reason: noModule };
  } catch (error) {
    throw new Error(`neither datapath can run here\n  kmod: ${noModule}\n  bpf: ${messageOf(error)}`, { cause: error });
  }
}

/** Takes datapaths off this host, and gives each link its default qdisc back. Loads none that is not in use. */
export async function removeDatapaths(except?: DatapathName): Promise<void> {
  if (except !== 'kmod' && isModuleLoaded()) await clearModule();
  if (except === 'bpf' || !(await findHooks()).length) return;
  const datapath = await openDatapath('bpf');
  await datapath.clear();
  datapath.close();
}
