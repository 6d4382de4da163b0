/**
 * protocol/api/ has the allocator's HTTP API as its users see it: requests, answers, and this client.
 */
import { randomUUID } from 'node:crypto';
import type * as z from 'zod';
import { splitList } from '../../model/input/fields.js';
import type { resizeSchema, tenantRequestSchema, tenantsSchema } from '../../model/tenant.js';
import type { Credentials } from '../../system/http-client.js';
import { DEFAULT_API } from '../defaults.js';
import type { Applied, Drain, Impact, Relocation, Room, Status, TenantStatus, TenantList } from './answers.js';
import type { TenantReport } from './health.js';
import { LeaderClient } from './leader-client.js';
import type { modeRequestSchema, ModeStatus } from './modes.js';
import type { migrationSchema } from './requests.js';
import type { Verification, verifyRequestSchema } from './verification.js';
import type { PortView, Explanation, Overview } from './views.js';

export type TenantRequest = z.input<typeof tenantRequestSchema>;

const pathOf = (name: string) => `/v1/tenants/${encodeURIComponent(name)}`;

export class AllocatorClient {
  readonly #http: LeaderClient;

  /** `address` may list several allocators, with commas between them. With `sameRevision`, it refuses one of another release. */
  constructor(
    address = process.env.QSHARE_API ?? DEFAULT_API,
    credentials: Credentials = {},
    { sameRevision = false } = {},
  ) {
    this.#http = new LeaderClient(
      address.startsWith('unix:') ? [address] : splitList(address),
      credentials,
      sameRevision,
    );
  }

  overview(search = '', limit = 50): Promise<Overview> {
    return this.#http.call('GET', `/v1/overview?search=${encodeURIComponent(search)}&limit=${limit}`);
  }

  explain(name: string): Promise<Explanation> {
    return this.#http.call('GET', `${pathOf(name)}/explanation`);
  }

  /** Each bound is a duration before now, like 30d, or a date. */
  report(
    name: string,
    { since = '30d', until }: { since?: string | undefined; until?: string | undefined } = {},
  ): Promise<TenantReport> {
    const query = new URLSearchParams({ since, ...(until !== undefined && { until }) });
    return this.#http.call('GET', `${pathOf(name)}/report?${query.toString()}`);
  }

  /** `id` is "node:port". */
  port(id: string): Promise<PortView> {
    return this.#http.call('GET', `/v1/ports/${encodeURIComponent(id)}`);
  }

  /** In Prometheus's text format. */
  metrics(): Promise<string> {
    return this.#http.call('GET', '/metrics');
  }

  status(): Promise<Status> {
    return this.#http.call('GET', '/v1/status');
  }

  mode(): Promise<ModeStatus> {
    return this.#http.call('GET', '/v1/mode');
  }

  /** Stores the mode, and waits up to three seconds for hosts and switches to follow. */
  setMode(request: z.input<typeof modeRequestSchema>): Promise<ModeStatus> {
    return this.#http.call('PUT', '/v1/mode', request);
  }

  /** `services` is there only if the fabric has some. */
  list(): Promise<TenantList> {
    return this.#http.call('GET', '/v1/tenants');
  }

  show(name: string): Promise<TenantStatus> {
    return this.#http.call('GET', pathOf(name));
  }

  /** A repeat with the same key admits nothing more. */
  add(tenant: TenantRequest, idempotencyKey: string = randomUUID()): Promise<TenantStatus> {
    return this.#http.call('POST', '/v1/tenants', tenant, idempotencyKey);
  }

  /** Admits all of the tenants, or none. */
  addAll(tenants: TenantRequest[], idempotencyKey: string = randomUUID()): Promise<{ tenants: TenantStatus[] }> {
    return this.#http.call('POST', '/v1/tenant-batches', { tenants }, idempotencyKey);
  }

  resize(name: string, change: z.input<typeof resizeSchema>): Promise<TenantStatus> {
    return this.#http.call('PATCH', pathOf(name), change);
  }

  /** Makes the tenants match these, all or nothing. With `prune`, it removes the others. */
  apply(tenants: TenantRequest[], { prune = false, dryRun = false } = {}): Promise<Applied> {
    return this.#http.call('PUT', '/v1/tenants', { tenants, prune, dryRun });
  }

  /** A tenants file. With `hosts`, it also fixes where QShare has placed each. */
  export({ hosts = false } = {}): Promise<z.input<typeof tenantsSchema>> {
    return this.#http.call('GET', `/v1/tenants-file?hosts=${hosts}`);
  }

  /** The old name stays as an alias. */
  rename(name: string, newName: string): Promise<TenantStatus> {
    return this.#http.call('POST', `${pathOf(name)}/rename`, { name: newName });
  }

  /** The hosts on which so many more of the tenant's VMs would have their guarantee. */
  room(name: string, { hosts, vms = 1 }: { hosts?: string[] | undefined; vms?: number } = {}): Promise<Room> {
    const query = new URLSearchParams({ vms: String(vms), ...(hosts && { hosts: hosts.join() }) });
    return this.#http.call('GET', `${pathOf(name)}/room?${query.toString()}`);
  }

  remove(name: string): Promise<{ name: string }> {
    return this.#http.call('DELETE', pathOf(name));
  }

  migrate(name: string, request: z.input<typeof migrationSchema>): Promise<Relocation> {
    return this.#http.call('POST', `${pathOf(name)}/migration`, request);
  }

  endMigration(name: string, outcome: 'finish' | 'cancel'): Promise<TenantStatus> {
    return this.#http.call('POST', `${pathOf(name)}/migration/${outcome}`, {});
  }

  drain(names: string[], now = false): Promise<Drain> {
    return this.#http.call('POST', '/v1/hosts/drain', { names, now });
  }

  undrain(names: string[]): Promise<Impact> {
    return this.#http.call('POST', '/v1/hosts/undrain', { names });
  }

  /** Each name is a host, a switch, or either port of a link. */
  mark(state: 'down' | 'up', names: string[]): Promise<Impact> {
    return this.#http.call('POST', `/v1/fabric/${state}`, { names });
  }

  /** Starts a verification, and does not wait for it. */
  verify(request: z.input<typeof verifyRequestSchema> = {}): Promise<Verification> {
    return this.#http.call('POST', '/v1/verification', request);
  }

  verification(): Promise<Verification> {
    return this.#http.call('GET', '/v1/verification');
  }

  reload(force = false): Promise<Impact> {
    return this.#http.call('POST', '/v1/fabric/reload', { force });
  }
}
