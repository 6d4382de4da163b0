import type * as z from 'zod';
import type { tenantRequestSchema } from '../model/tenant.js';
import { JsonClient } from '../system/http-client.js';
import { DEFAULT_API } from './addresses.js';
import type { Status, TenantStatus } from './status.js';

export type TenantRequest = z.input<typeof tenantRequestSchema>;

const pathOf = (name: string) => `/v1/tenants/${encodeURIComponent(name)}`;

export class AllocatorClient {
  readonly #http: JsonClient;

  constructor(address = process.env.QSHARE_API ?? DEFAULT_API) {
    this.#http = new JsonClient('allocator', address);
  }

  status(): Promise<Status> {
    return this.#http.call('GET', '/v1/status');
  }

  list(): Promise<{ tenants: TenantStatus[] }> {
    return this.#http.call('GET', '/v1/tenants');
  }

  show(name: string): Promise<TenantStatus> {
    return this.#http.call('GET', pathOf(name));
  }

  add(tenant: TenantRequest): Promise<TenantStatus> {
    return this.#http.call('POST', '/v1/tenants', tenant);
  }

  /** Admits all of them, or none. */
  addAll(tenants: TenantRequest[]): Promise<{ tenants: TenantStatus[] }> {
    return this.#http.call('POST', '/v1/tenant-batches', { tenants });
  }

  resize(name: string, change: Partial<Omit<TenantRequest, 'name'>>): Promise<TenantStatus> {
    return this.#http.call('PATCH', pathOf(name), change);
  }

  remove(name: string): Promise<{ name: string }> {
    return this.#http.call('DELETE', pathOf(name));
  }
}
