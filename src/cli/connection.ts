import { accessSync, constants, readFileSync } from 'node:fs';
import { InputError, messageOf } from '../model/errors.js';
import { AllocatorClient } from '../protocol/api/allocator-client.js';
import { readSecret } from '../system/security/keys.js';

/** The package makes this file, for the allocator on the same machine. */
const LOCAL_TOKEN_FILE = '/etc/qshare/admin.token';

export interface ApiFlags {
  api?: string | undefined;
  tokenFile?: string | undefined;
  ca?: string | undefined;
  json?: boolean;
}

function ifReadable(path: string): string | undefined {
  try {
    accessSync(path, constants.R_OK);
    return path;
  } catch {
    return undefined;
  }
}

function readCa(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    throw new InputError(`--ca: ${messageOf(error)}`);
  }
}

/** A token is never an argument, where any user could read it. */
export function clientOf({
  api = process.env.QSHARE_API,
  tokenFile,
  ca = process.env.QSHARE_CA,
}: ApiFlags): AllocatorClient {
  const { QSHARE_TOKEN: given, QSHARE_TOKEN_FILE: named } = process.env;
  const file =
    tokenFile ?? (given ? undefined : (named ?? (api === undefined ? ifReadable(LOCAL_TOKEN_FILE) : undefined)));
  const token = file ? readSecret(file) : given?.trim();
  if (token && !/^[!-~]+$/.test(token))
    throw new InputError(`${file ?? 'QSHARE_TOKEN'} is not a token; "qshare keys token" makes one`);
  return new AllocatorClient(api, { token, ca: ca ? readCa(ca) : undefined }, { sameRevision: true });
}
