/** `qshare keys`. A running allocator follows the access file, so none of these needs a restart. */
import { writeFileSync } from 'node:fs';
import * as z from 'zod';
import { NotFound, quote, Refusal } from '../../model/errors.js';
import { nameField } from '../../model/input/fields.js';
import { validate } from '../../model/input/validate.js';
import { changeAccess, hashOf, makeToken, readAccess, ROLES, withKey } from '../../system/security/access.js';
import { makeKeyFile, publicKeyField, readKeyFile } from '../../system/security/keys.js';
import { parseFlags } from '../flags.js';
import { print, say, sections, table } from '../render/output.js';

interface Flags {
  access: string;
  /** An allocator's settings that name an etcd. */
  config?: string;
  json?: boolean;
}

const others = <T>(entries: Record<string, T>, name: string) =>
  Object.fromEntries(Object.entries(entries).filter(([each]) => each !== name));

export function make(file: string, flags: Flags): void {
  const { publicKey } = makeKeyFile(file);
  print(flags, { publicKey }, () => publicKey);
}

export function show(file: string, flags: Flags): void {
  const { publicKey } = readKeyFile(file);
  print(flags, { publicKey }, () => publicKey);
}

export async function enrol(name: string, key: string, flags: Flags & { replace?: boolean }): Promise<void> {
  validate(nameField, name);
  const publicKey = validate(publicKeyField, key.trim(), () => 'the key');
  await changeAccess(flags.access, (list) =>
    withKey(list, name, publicKey, flags.replace ? undefined : 'add --replace'),
  );
  print(flags, { name, publicKey }, () => `Enrolled ${name}.`);
}

export async function token(name: string, flags: Flags & { out?: string }): Promise<void> {
  validate(nameField, name);
  const { role } = parseFlags(z.object({ role: z.enum(ROLES) }), flags);
  const secret = makeToken();
  await changeAccess(flags.access, ({ keys, tokens }) => {
    if (Object.hasOwn(tokens, name)) throw new Refusal(`there is a token called ${name}; revoke it first`);
    if (flags.out !== undefined) writeFileSync(flags.out, `${secret}\n`, { flag: 'wx', mode: 0o600, flush: true });
    return { keys, tokens: { ...tokens, [name]: { role, sha256: hashOf(secret) } } };
  });
  if (flags.out !== undefined) return print(flags, { name, role }, () => `Wrote the token to ${flags.out ?? ''}.`);
  print(flags, { name, role, token: secret }, () => secret);
  say('only its hash is kept, so it cannot be shown again');
}

export async function revoke(name: string, flags: Flags & { token?: boolean }): Promise<void> {
  const kind = flags.token ? 'tokens' : 'keys';
  if (flags.config !== undefined) {
    await (await import('./shared-keys.js')).revokeShared(flags.config, flags.token ? 'token' : 'key', name);
    return print(flags, { name }, () => `Revoked ${name}.`);
  }
  await changeAccess(flags.access, (list) => {
    if (Object.hasOwn(list[kind], name)) return { ...list, [kind]: others<unknown>(list[kind], name) };
    const hint = !flags.token && Object.hasOwn(list.tokens, name) ? '; for the token of that name, add --token' : '';
    throw new NotFound(`there is no ${flags.token ? 'token called' : 'key for'} ${quote(name)}${hint}`);
  });
  print(flags, { name }, () => `Revoked ${name}.`);
}

export async function rename(name: string, newName: string, flags: Flags): Promise<void> {
  validate(nameField, newName);
  await changeAccess(flags.access, (list) => {
    const key = Object.hasOwn(list.keys, name) ? list.keys[name] : undefined;
    if (!key) throw new NotFound(`there is no key for ${quote(name)}`);
    if (Object.hasOwn(others(list.keys, name), newName)) throw new Refusal(`${newName} has a key; revoke it first`);
    return { ...list, keys: { ...others(list.keys, name), [newName]: key } };
  });
  print(flags, { name: newName }, () => `The key of ${name} is now that of ${newName}.`);
}

export async function list(flags: Flags): Promise<void> {
  const { keys, tokens, allocatorKey } =
    flags.config === undefined
      ? { ...readAccess(flags.access), allocatorKey: undefined }
      : await (await import('./shared-keys.js')).readShared(flags.config);
  const roles = Object.entries(tokens).map(([name, { role }]) => [name, role]);
  print(flags, { keys, tokens: Object.fromEntries(roles) as unknown, allocatorKey }, () =>
    sections(
      table(['NAME', 'PUBLIC KEY'], Object.entries(keys)),
      table(['TOKEN', 'ROLE'], roles),
      allocatorKey !== undefined && `The allocators' key: ${allocatorKey}`,
    ),
  );
}
