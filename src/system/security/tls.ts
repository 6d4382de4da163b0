import { readFileSync } from 'node:fs';
import type { Server } from 'node:net';
import { createSecureContext, Server as TlsServer } from 'node:tls';
import { InputError, messageOf } from '../../model/errors.js';
import { staysOnMachine, type ApiAddress } from '../listen-address.js';

export interface TlsFiles {
  tlsCert?: string | undefined;
  tlsKey?: string | undefined;
}

export interface Tls {
  cert: Buffer;
  key: Buffer;
}

export function readTls({ tlsCert, tlsKey }: TlsFiles): Tls | undefined {
  if (!tlsCert && !tlsKey) return undefined;
  if (!tlsCert || !tlsKey) throw new InputError('give --tls-cert and --tls-key together');
  try {
    const tls = { cert: readFileSync(tlsCert), key: readFileSync(tlsKey) };
    createSecureContext(tls);
    return tls;
  } catch (error) {
    throw new InputError(`cannot use ${tlsCert} and ${tlsKey} for TLS: ${messageOf(error)}`);
  }
}

/** The new certificate is for connections from now on. */
export function renewTls(server: Server, files: TlsFiles): void {
  const tls = readTls(files);
  if (tls && server instanceof TlsServer) server.setSecureContext(tls);
}

export function checkExposure(
  what: string,
  address: ApiAddress,
  { access, tlsCert }: TlsFiles & { access?: string | undefined },
): void {
  if (staysOnMachine(address) || (access && tlsCert)) return;
  throw new InputError(
    `to serve ${what} beyond loopback, give --access, --tls-cert and --tls-key; "qshare keys token" makes the first`,
  );
}
