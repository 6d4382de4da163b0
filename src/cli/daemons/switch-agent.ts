import { hostname } from 'node:os';
import { toSwitchSchema, type Order } from '../../protocol/switch-messages.js';
import { AgentChannel } from '../../protocol/transport.js';
import { SwitchAgent } from '../../switches/agent/agent.js';
import { deviceOf, uninstallSite } from '../../switches/agent/site.js';
import { openDriver } from '../../switches/open.js';
import { defaultStateDir } from '../../system/files.js';
import { createLogger, type Logger } from '../../system/log.js';
import { say } from '../render/output.js';
import { contactOf, readSettings, restartable, runDaemon } from './daemon.js';
import { printWrites } from './dry-run.js';
import { switchAgentSchema } from './settings.js';

const ORDER_WAIT_MS = 15_000;

interface Flags {
  config?: string;
  uninstall?: boolean;
  dryRun?: boolean;
  json?: boolean;
}

async function settingsOf(flags: Flags) {
  const given = await readSettings(switchAgentSchema, flags);
  return {
    ...given,
    name: given.switch ?? hostname(),
    stateDir: given.stateDir ?? defaultStateDir('switch-agent'),
    logLevel: given.logLevel ?? 'info',
  };
}

async function dryRun(flags: Flags, site: Awaited<ReturnType<typeof settingsOf>>, log: Logger): Promise<void> {
  const channel = new AgentChannel(contactOf(site.name, site), log);
  const order = await new Promise<Order>((resolve, reject) => {
    setTimeout(() => reject(new Error(`no allocator answered in ${ORDER_WAIT_MS / 1000} s`)), ORDER_WAIT_MS).unref();
    channel.listen(toSwitchSchema, (message) => {
      if (message.type === 'apply') resolve(message);
      if (message.type === 'refusal') reject(new Error(message.reason));
    });
  }).finally(() => channel.close());
  printWrites(flags, [
    { name: site.name, writes: await openDriver(deviceOf(site, order), site.stateDir).preview(order.state) },
  ]);
}

export async function switchAgent(flags: Flags): Promise<void> {
  const first = await settingsOf(flags);
  if (flags.uninstall) return uninstallSite(first).then(() => say('the switch is as QShare found it'));
  const log = createLogger('switch-agent', first.logLevel);
  if (flags.dryRun) return dryRun(flags, first, log);
  const prepare = async () => {
    const site = await settingsOf(flags);
    const contact = contactOf(site.name, site);
    log.level = site.logLevel;
    return () => {
      const agent = new SwitchAgent(site, new AgentChannel(contact, log), log);
      log.info({ switch: site.name, allocator: contact.endpoints.join() }, 'started');
      return Promise.resolve(() => agent.stop());
    };
  };
  await runDaemon(restartable(prepare, log), log);
}
