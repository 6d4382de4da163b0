import { messageOf, Refusal } from '../model/errors.js';
import { AgentChannel, type Contact } from '../protocol/transport.js';
import type { ApiAddress } from '../system/listen-address.js';
import type { Logger } from '../system/log.js';
import { OvsQos } from '../system/ovs-qos.js';
import type { TlsFiles } from '../system/security/tls.js';
import { claimSocketPath, isListening } from '../system/unix-socket.js';
import { Agent } from './agent.js';
import { serveAgent } from './api.js';
import type { AgentOptions } from './context.js';
import { chooseDatapath, removeDatapaths, type DatapathChoice } from './datapath/choose.js';
import { listInterfaces } from './datapath/netlink/route.js';
import { isOvsPort } from './links/ovs.js';
import { putBack } from './links/qdiscs.js';
import { forget, recall } from './memory.js';
import { uplinkNamesOf } from './uplink.js';

export interface AgentSettings extends AgentOptions, TlsFiles {
  socket: string;
  datapath: DatapathChoice;
  metrics?: ApiAddress | undefined;
  access?: string | undefined;
}

/** Resolves with a function that stops the agent. */
export async function startAgent(settings: AgentSettings, contact: Contact, log: Logger): Promise<() => Promise<void>> {
  await claimSocketPath(settings.socket, 'agent');
  const { datapath, reason } = await chooseDatapath(settings.datapath);
  log.info({ datapath: datapath.name }, `using the ${datapath.name} datapath: ${reason}`);
  await removeDatapaths(datapath.name);
  const channel = new AgentChannel(contact, log);
  const agent = await Agent.start(settings, datapath, channel, log);
  const servers = [await serveAgent(agent, settings.socket)];
  if (settings.metrics)
    servers.push(await (await import('./metrics.js')).serveMetrics(agent, settings.metrics, settings, log));
  log.info({ host: settings.host, datapath: datapath.name, allocator: contact.endpoints.join() }, 'started');
  return async () => {
    for (const server of servers) server.close().closeAllConnections();
    channel.close();
    await agent.stop();
    datapath.close();
  };
}

/** Gives the uplink its own qdisc back, and forgets the attachments. */
export async function uninstallAgent({ socket, stateDir, ovsdb }: AgentSettings): Promise<void> {
  if (await isListening(socket))
    throw new Refusal('the agent is running, and would put everything back; stop it first');
  await removeDatapaths();
  const { state, replaced = [] } = recall(stateDir) ?? {};
  const interfaces = state ? await listInterfaces() : [];
  const ports = (state ? uplinkNamesOf(state) : []).filter((name) => isOvsPort(name, interfaces));
  if (ports.length) await new OvsQos(ovsdb).release(ports);
  forget(stateDir);
  for (const qdiscs of replaced) {
    await putBack(qdiscs).catch((error: unknown) => {
      throw new Error(`the uplink has its default qdisc, and not the one that QShare replaced: ${messageOf(error)}`);
    });
  }
}
