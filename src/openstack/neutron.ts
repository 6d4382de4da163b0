/** Reads Neutron's lists, with a token from Keystone. It sends Neutron nothing but GET. */
import * as z from 'zod';
import { messageOf, Unavailable } from '../model/errors.js';
import { sendRequest } from '../system/http-request.js';
import { credentialsOf, type Cloud } from './cloud.js';

const LIMITS = { timeoutMs: 60_000, maxAnswerBytes: 128 << 20 };
const MAX_PAGES = 10_000;

const catalogSchema = z.object({
  token: z.object({
    catalog: z.array(
      z.object({
        type: z.string(),
        endpoints: z.array(z.object({ interface: z.string(), region_id: z.string().nullish(), url: z.url() })),
      }),
    ),
  }),
});
const linksSchema = z.array(z.object({ rel: z.string(), href: z.string() })).default([]);

interface Answer {
  status: number;
  token: string;
  body: unknown;
}

/** Operators write an endpoint with its version, or without. */
const under = (base: string, version: string, path: string) =>
  new URL(`${base.replace(/\/+$/, '').replace(new RegExp(`/${version}$`), '')}/${version}/${path}`);

export class Neutron {
  readonly #credentials: object;
  #session: { token: string; endpoint: string } | undefined;

  constructor(
    private readonly cloud: Cloud,
    private readonly options: { ca?: string | undefined; pageSize: number; signal: AbortSignal },
  ) {
    this.#credentials = credentialsOf(cloud);
  }

  /** Every page of a list, such as "qos/policies", or else an error. */
  async list<S extends z.ZodObject>(path: string, item: S): Promise<z.output<S>[]> {
    const key = path.replace(/.*\//, '');
    const query = new URLSearchParams({ limit: String(this.options.pageSize) });
    for (const field of Object.keys(item.shape)) query.append('fields', field);
    const pages: z.output<S>[][] = [];
    const markers = new Set<string>();
    for (;;) {
      const body = Object(await this.#get(`${path}?${query.toString()}`)) as Record<string, unknown>;
      const page = z.array(item).safeParse(body[key]);
      const links = linksSchema.safeParse(body[`${key}_links`]);
      if (!page.success || !links.success) throw new Unavailable(`Neutron's answer is not a list of ${key}`);
      pages.push(page.data);
      const next = links.data.find(({ rel }) => rel === 'next');
      if (!next || !page.data.length) return pages.flat();
      // Behind a proxy, the link names a host that only the proxy can reach. The token goes to no other host anyway.
      const marker = URL.parse(next.href)?.searchParams.get('marker');
      if (!marker || markers.has(marker) || markers.size === MAX_PAGES)
        throw new Unavailable(`Neutron's list of ${key} does not end`);
      markers.add(marker);
      query.set('marker', marker);
    }
  }

  async #get(path: string): Promise<unknown> {
    const ask = async () => {
      const { token, endpoint } = (this.#session ??= await this.#signIn());
      return this.#exchange('Neutron', under(endpoint, 'v2.0', path), { 'x-auth-token': token });
    };
    let answer = await ask();
    if (answer.status === 401) {
      this.#session = undefined;
      answer = await ask();
    }
    if (answer.status === 200) return answer.body;
    const hint = answer.status === 404 && path.startsWith('qos') ? '; is its qos plugin on?' : '';
    throw new Unavailable(`Neutron answered ${answer.status} for ${path.replace(/\?.*/, '')}${hint}`);
  }

  async #signIn() {
    const { auth, region_name: region, network_endpoint_override: override } = this.cloud;
    const url = under(auth.auth_url, 'v3', 'auth/tokens');
    const { status, token, body } = await this.#exchange('Keystone', url, {}, this.#credentials);
    if (status === 401) throw new Unavailable(`Keystone at ${url.origin} refused the credentials`);
    if (status !== 201 || !token) throw new Unavailable(`Keystone at ${url.origin} answered ${status}, with no token`);
    const kind = this.cloud.interface.replace(/URL$/, '');
    const endpoints = (catalogSchema.safeParse(body).data?.token.catalog ?? [])
      .flatMap(({ type, endpoints }) => (type === 'network' ? endpoints : []))
      .filter((each) => each.interface === kind && (!region || each.region_id === region));
    const endpoint = override ?? endpoints[0]?.url;
    if (!endpoint)
      throw new Unavailable(`Keystone lists no ${kind} endpoint for Neutron${region ? ` in ${region}` : ''}`);
    if (!override && new Set(endpoints.map((each) => each.region_id)).size > 1)
      throw new Unavailable('Keystone lists Neutron in several regions; give the cloud a region_name');
    return { token, endpoint };
  }

  async #exchange(service: string, url: URL, given: Record<string, string>, body?: object): Promise<Answer> {
    const { ca, signal } = this.options;
    const request = { method: body ? 'POST' : 'GET', url, headers: { ...given, accept: 'application/json' }, body };
    try {
      const { status, headers, text } = await sendRequest({ ...request, ...LIMITS, ca, signal });
      const token = String(headers['x-subject-token'] ?? '');
      return { status, token, body: status < 300 ? JSON.parse(text) : undefined };
    } catch (error) {
      throw new Unavailable(`no whole answer from ${service} at ${url.origin}: ${messageOf(error)}`);
    }
  }
}
