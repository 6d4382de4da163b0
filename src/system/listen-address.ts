import { isIPv4 } from 'node:net';
import { InputError, quote } from '../model/errors.js';

export type ApiAddress = { path: string } | { host: string; port: number };

export function isLoopback(host: string): boolean {
  return ['localhost', '::1', '[::1]'].includes(host) || (isIPv4(host) && host.startsWith('127.'));
}

function parseHostAndPort(text: string): { host: string; port: number } | undefined {
  const [, host, port] = /^(\[[\da-f:.]+\]|[\w.*-]+):(\d{1,5})$/i.exec(text) ?? [];
  return host && Number(port) < 65536 ? { host: host.replace(/^\[|\]$/g, ''), port: Number(port) } : undefined;
}

export function parseApiAddress(text: string): ApiAddress {
  const address = /^unix:./.test(text)
    ? { path: text.slice('unix:'.length) }
    : parseHostAndPort(text.replace(/^https?:\/\//, ''));
  if (!address) throw new InputError(`${quote(text)} is not an address; write host:port or unix:/path`);
  return address;
}

/** A ZeroMQ endpoint. A bare host:port means TCP. */
export function parseEndpoint(text: string): string {
  if (/^ipc:\/\/./.test(text)) return text;
  const bare = text.replace(/^tcp:\/\//, '');
  if (!parseHostAndPort(bare))
    throw new InputError(`${quote(text)} is not an endpoint; write tcp://host:port or ipc:///path`);
  return `tcp://${bare}`;
}

export function staysOnMachine(address: ApiAddress | string): boolean {
  if (typeof address !== 'string') return 'path' in address || isLoopback(address.host);
  return address.startsWith('ipc://') || isLoopback(parseHostAndPort(address.slice('tcp://'.length))?.host ?? '');
}
