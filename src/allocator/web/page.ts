/**
 * allocator/web/ is the web page, and runs in the browser.
 *
 * The read-only page. It asks the API again and again, with the token that it was given, which stays in this tab.
 */
import { Denied, messageOf, NotFound, present } from '../../model/errors.js';
import type { PortView, Explanation, Overview } from '../../protocol/api/views.js';
import { selection, type Child } from './dom.js';
import { drawFabric } from './fabric.js';
import { drawCounts, drawPort, drawProblems, drawTenant, drawTenants, drawTraffic } from './panels.js';

const TENANTS = 15;
const TYPING_MS = 200;

const find = (selector: string) => present(document.querySelector<HTMLElement>(selector) ?? undefined);
const valueOf = (selector: string) => (find(selector) as HTMLInputElement).value.trim();
const fill = (selector: string, children: Child[]) =>
  find(selector).replaceChildren(...children.flatMap((child) => child || []));

async function get<T>(path: string): Promise<T> {
  const token = sessionStorage.getItem('token');
  const response = await fetch(`v1/${path}`, {
    headers: token ? { authorization: `Bearer ${encodeURI(token)}` } : {},
  }).catch(() => {
    throw new Error(`The allocator at ${location.host} does not answer. What is shown is not current.`);
  });
  const body = (await response.json()) as T & { error?: string };
  if (response.ok) return body;
  if (response.status === 401) throw new Denied(token ? 'That token is unknown or revoked.' : '');
  throw new (response.status === 404 ? NotFound : Error)(body.error);
}

function ifThere<T>(name: string | undefined, pathOf: (name: string) => string): Promise<T | undefined> {
  if (name === undefined) return Promise.resolve(undefined);
  return get<T>(pathOf(encodeURIComponent(name))).catch((error: unknown) => {
    if (error instanceof NotFound) return undefined;
    throw error;
  });
}

let turn = 0;
let timer: number | undefined;

function refreshIn(delayMs: number): void {
  clearTimeout(timer);
  timer = window.setTimeout(() => void refresh(++turn), delayMs);
}

async function refresh(own: number): Promise<void> {
  let [failure, pauseMs]: [unknown, number] = [undefined, 2000];
  try {
    const overview = await get<Overview>(`overview?limit=${TENANTS}&search=${encodeURIComponent(valueOf('#search'))}`);
    const tenant = await ifThere<Explanation>(
      selection().get('tenant') ?? overview.tenants[0]?.name,
      (name) => `tenants/${name}/explanation`,
    );
    const port = await ifThere<PortView>(selection().get('port') ?? tenant?.tightest?.port, (name) => `ports/${name}`);
    if (own !== turn) return;
    fill('#counts', drawCounts(overview));
    fill('#fabric', drawFabric(overview));
    fill('#traffic', drawTraffic(overview));
    fill('#tenants', drawTenants(overview));
    fill('#problems', drawProblems(overview));
    fill('#tenant', tenant ? drawTenant(tenant) : []);
    fill('#port', port ? drawPort(port) : []);
    // A large fabric takes longer to send and to draw.
    pauseMs = Math.max(1000, overview.links.length, Math.min(4000, overview.intervalMs));
  } catch (error) {
    if (own !== turn) return;
    failure = error;
  }
  const locked = failure instanceof Denied;
  const message = failure === undefined ? '' : messageOf(failure);
  Object.assign(find('#error'), { textContent: message, hidden: !message });
  find('#login').hidden = !locked;
  find('main').hidden = find('#counts').hidden = locked;
  if (!locked) refreshIn(pauseMs);
}

find('#login').addEventListener('submit', (event) => {
  event.preventDefault();
  sessionStorage.setItem('token', valueOf('#token'));
  refreshIn(0);
});
find('#search').addEventListener('input', () => refreshIn(TYPING_MS));
addEventListener('hashchange', () => refreshIn(0));
refreshIn(0);
