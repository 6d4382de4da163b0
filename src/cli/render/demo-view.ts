import type { Act, DemoEvent, PhaseResult, TenantRate } from '../../lab/demo/script.js';
import { paint, table } from './output.js';

const BAR_WIDTH = 30;
const TITLES = { with: 'With QShare', without: 'Without QShare: one FIFO on each port' };

export type Results = Record<Act, PhaseResult[]>;

const mbps = (bps: number) => (bps / 1e6).toFixed(1);
const starved = ({ flows, rate, guarantee }: TenantRate) => flows > 0 && rate < 0.9 * guarantee;

const roundTrip = (heartbeat: PhaseResult['heartbeat']) =>
  heartbeat ? `${heartbeat.medianMs.toFixed(1)} ms, and at worst ${heartbeat.worstMs.toFixed(1)}` : 'no answer';

function bar(tenant: TenantRate, speedBps: number): string {
  const cells = (bps: number) => Math.min(BAR_WIDTH, Math.round((bps / speedBps) * BAR_WIDTH));
  const text = '█'.repeat(cells(tenant.rate)).padEnd(BAR_WIDTH, '·');
  const color = starved(tenant) ? 'red' : 'green';
  return (
    paint(color, text.slice(0, cells(tenant.guarantee))) + '│' + paint('cyan', text.slice(cells(tenant.guarantee)))
  );
}

function frame({ act, phase, tenants, heartbeat }: DemoEvent, speedBps: number): string[] {
  const width = Math.max(...tenants.map(({ name }) => name.length));
  return [
    paint('bold', `${TITLES[act]} (${phase})`),
    ...tenants.map((tenant) => {
      const { name, flows, rate, guarantee, queue } = tenant;
      const load = flows ? `${flows} flow${flows > 1 ? 's' : ''}` : 'idle';
      return `  ${name.padEnd(width)} ${load.padEnd(8)} ${bar(tenant, speedBps)} ${mbps(rate).padStart(6)} of ${guarantee / 1e6} Mbit/s  ${queue === 'none' ? '' : queue}`.trimEnd();
    }),
    ...(heartbeat ? [`  heartbeat: ${roundTrip(heartbeat)}`] : []),
  ];
}

/** On a terminal, each phase is redrawn in place and ends on its mean. In a pipe, frames follow one another. */
export class LiveView {
  #drawn = 0;
  #frames = 0;

  constructor(private readonly speedBps: number) {}

  show(event: DemoEvent): void {
    const { isTTY } = process.stdout;
    if (!isTTY && event.type === 'sample' && ++this.#frames % 4) return;
    const lines = frame(event, this.speedBps);
    if (isTTY && this.#drawn) process.stdout.write(`\x1b[${this.#drawn}F\x1b[J`);
    console.log(lines.join('\n'));
    this.#drawn = event.type === 'sample' ? lines.length : 0;
  }
}

export function summary(results: Results & { datapath: string }): string {
  const cell = (tenant: TenantRate | undefined) =>
    tenant ? paint(starved(tenant) ? 'red' : 'green', mbps(tenant.rate)) : '';
  const rows = results.with.flatMap(({ phase, tenants }, p) =>
    tenants.flatMap((tenant, t) => {
      const { name, flows, guarantee, queue } = tenant;
      const without = results.without[p]?.tenants[t];
      return flows ? [[phase, name, String(flows), mbps(guarantee), queue, cell(tenant), cell(without)]] : [];
    }),
  );
  const heartbeats = results.with.flatMap(({ heartbeat }, p) =>
    heartbeat
      ? `\n\nThe heartbeat's round trip with QShare: ${roundTrip(heartbeat)}. Without: ${roundTrip(results.without[p]?.heartbeat)}.`
      : [],
  );
  return `\nMbit/s of Ethernet frames, at the receivers, on the ${results.datapath} datapath\n${table(['PHASE', 'TENANT', 'FLOWS', 'GUARANTEE', 'QUEUE', 'WITH QSHARE', 'WITHOUT'], rows)}${heartbeats.join('')}`;
}
