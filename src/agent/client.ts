import { statSync } from 'node:fs';
import { join } from 'node:path';
import { JsonClient } from '../system/http-client.js';
import type { VmList } from './listing.js';
import type { Domain } from './sources/domain.js';

/** Each network namespace has its own socket, so a command finds the agent of the host that it runs in. */
export function agentSocketOf(
  netnsPath = '/proc/self/ns/net',
  runDir = process.env.QSHARE_RUN_DIR ?? '/run/qshare',
): string {
  return join(runDir, `agent-${statSync(netnsPath).ino}.sock`);
}

export class AgentClient {
  readonly #http: JsonClient;

  constructor(socket = agentSocketOf()) {
    this.#http = new JsonClient('agent', `unix:${socket}`);
  }

  attach(
    name: string,
    tenant: string,
    vm?: string,
    addresses?: string[],
    macs?: string[],
  ): Promise<{ interface: string; tenant: string }> {
    return this.#http.call('PUT', `/v1/vms/${encodeURIComponent(name)}`, { tenant, vm, addresses, macs });
  }

  detach(name: string): Promise<{ interface: string }> {
    return this.#http.call('DELETE', `/v1/vms/${encodeURIComponent(name)}`);
  }

  setDomain({ id, ...domain }: Domain): Promise<{ id: string }> {
    return this.#http.call('PUT', `/v1/domains/${id}`, domain);
  }

  removeDomain(id: string): Promise<{ id: string }> {
    return this.#http.call('DELETE', `/v1/domains/${id}`);
  }

  list(): Promise<VmList> {
    return this.#http.call('GET', '/v1/vms');
  }
}
