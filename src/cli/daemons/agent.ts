import { hostname } from 'node:os';
import { agentSocketOf } from '../../agent/client.js';
import { startAgent, uninstallAgent } from '../../agent/daemon.js';
import { loadModule } from '../../agent/datapath/module.js';
import { defaultStateDir } from '../../system/files.js';
import { createLogger } from '../../system/log.js';
import { say } from '../render/output.js';
import { contactOf, readSettings, restartable, runDaemon } from './daemon.js';
import { agentSchema } from './settings.js';

async function settingsOf(flags: { config?: string }) {
  const given = await readSettings(agentSchema, flags);
  return {
    ...given,
    host: given.host ?? hostname(),
    socket: given.socket ?? agentSocketOf(),
    datapath: given.datapath ?? 'auto',
    stateDir: given.stateDir ?? defaultStateDir('agent'),
    replaceQdisc: given.replaceQdisc ?? false,
    libvirtDir: given.libvirtDir ?? '/run/libvirt/qemu',
    proxmoxDir: given.proxmoxDir ?? '/etc/pve',
    logLevel: given.logLevel ?? 'info',
  };
}

export async function agent(flags: { config?: string; uninstall?: boolean; loadModule?: boolean }): Promise<void> {
  if (flags.loadModule) return say(await loadModule());
  const first = await settingsOf(flags);
  if (flags.uninstall)
    return uninstallAgent(first).then(() => say('the uplink has the qdisc that it had before, and no VM is attached'));
  const log = createLogger('agent', first.logLevel);
  const prepare = async () => {
    const settings = await settingsOf(flags);
    if (settings.metrics)
      (await import('../../system/security/tls.js')).checkExposure('metrics', settings.metrics, settings);
    const contact = contactOf(settings.host, settings);
    log.level = settings.logLevel;
    return () => startAgent(settings, contact, log);
  };
  await runDaemon(restartable(prepare, log), log);
}
