/** Elements are built and never parsed, so a tenant's text stays text. */
import { formatRate } from '../../model/rate.js';

export type Child = Node | string | false | undefined;
type Attributes = Record<string, string | number>;

function filled<E extends Element>(element: E, attributes: Attributes, children: Child[]): E {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(child);
  return element;
}

export const html = (tag: string, attributes: Attributes, ...children: Child[]) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag: string, attributes: Attributes, ...children: Child[]) =>
  filled(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

export function table(header: string[], rows: Child[][]): HTMLElement {
  const line = (tag: string, cells: Child[]) => html('tr', {}, ...cells.map((cell) => html(tag, {}, cell)));
  return html('table', {}, line('th', header), ...rows.map((row) => line('td', row)));
}

export const rate = (bps: number | null | undefined) =>
  bps === null || bps === undefined ? 'not measured' : formatRate(bps, 3);

/** What is selected is in the address, so it can be sent to someone. */
export const selection = () => new URLSearchParams(location.hash.slice(1));

export function hrefOf(kind: 'tenant' | 'port', name: string): string {
  const next = selection();
  next.set(kind, name);
  return `#${next.toString()}`;
}

export const linkTo = (kind: 'tenant' | 'port', name: string) => html('a', { href: hrefOf(kind, name) }, name);
