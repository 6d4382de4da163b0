import { chooseDatapath, removeDatapaths, type DatapathChoice } from '../datapath/choose.js';
import { Refusal } from '../model/errors.js';
import { AgentChannel } from '../protocol/transport.js';
import type { Logger } from '../system/log.js';
import { claimSocketPath, isListening } from '../system/unix-socket.js';
import { Agent, type AgentOptions } from './agent.js';
import { serveAgent } from './api.js';
import { forget } from './memory.js';

export interface AgentSettings extends AgentOptions {
  allocator: string;
  socket: string;
  datapath: DatapathChoice;
}

/** Resolves with a function that stops it. */
export async function startAgent(settings: AgentSettings, log: Logger): Promise<() => Promise<void>> {
  await claimSocketPath(settings.socket, 'agent');
  const { datapath, reason } = await chooseDatapath(settings.datapath);
  log.info({ datapath: datapath.name }, `using the ${datapath.name} datapath: ${reason}`);
  await removeDatapaths(datapath.name);
  const channel = AgentChannel.connect(settings.allocator, settings.host, log);
  const agent = await Agent.start(settings, datapath, channel, log);
  const server = await serveAgent(agent, settings.socket);
  log.info({ host: settings.host, datapath: datapath.name, allocator: settings.allocator }, 'started');
  return async () => {
    server.close();
    channel.close();
    await agent.stop();
    datapath.close();
  };
}

/** Gives the uplink its default qdisc back, and forgets the attachments. */
export async function uninstallAgent({ socket, stateDir }: AgentSettings): Promise<void> {
  if (await isListening(socket))
    throw new Refusal('the agent is running, and would put everything back; stop it first');
  await removeDatapaths();
  await forget(stateDir);
}
