import type { HostState, Report } from '../../protocol/messages.js';
import type { Page } from '../../protocol/rosters.js';
import { Peer } from './peer.js';

export type HostDesire = Omit<HostState, 'generation'>;

export class HostPeer extends Peer<HostDesire> {
  report: Report | undefined;
  /** When the host was last sent its state. */
  sentMs = -Infinity;
  /** Of the rosters in what was last sent. Before that, the host is taken to have every page from an earlier leader. */
  pages: Page[] | undefined;
  #tenants = new Map<string, Report['tenants'][number]>();

  hear(report: Report, nowMs: number): void {
    this.report = report;
    this.#tenants = new Map(report.tenants.map((tenant) => [tenant.name, tenant]));
    this.heardMs = nowMs;
  }

  connected(nowMs: number): boolean {
    return this.wasHeardLately(nowMs, this.state?.intervalMs ?? 0);
  }

  usageOf(tenant: string, nowMs: number): Report['tenants'][number] | undefined {
    return this.connected(nowMs) ? this.#tenants.get(tenant) : undefined;
  }

  isIdle(tenant: string, nowMs: number): boolean {
    return this.connected(nowMs) && this.report?.idle?.includes(tenant) === true;
  }

  override responsive(nowMs: number): boolean {
    return this.connected(nowMs) && super.responsive(nowMs);
  }
}

/** A gateway with no agent. It is told nothing, and so nothing waits for it. */
export class AgentlessPeer extends HostPeer {
  override update(): boolean {
    return false;
  }

  override responsive(): boolean {
    return true;
  }
}
