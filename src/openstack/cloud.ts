/** One entry of clouds.yaml, the file in which OpenStack's own tools keep their credentials. */
import * as z from 'zod';
import { FieldError, InputError, quote } from '../model/errors.js';

const text = z.coerce.string().optional();
const url = z.url({ protocol: /^https?$/, error: 'must be a URL like https://keystone.example:5000/v3' });

const cloudSchema = z.object({
  auth: z.object({
    auth_url: url,
    application_credential_id: text,
    application_credential_secret: text,
    username: text,
    password: text,
    user_domain_name: text,
    user_domain_id: text,
    project_id: text,
    project_name: text,
    project_domain_name: text,
    project_domain_id: text,
  }),
  region_name: text,
  interface: z.string().default('public'),
  cacert: text,
  network_endpoint_override: url.optional(),
});
export type Cloud = z.output<typeof cloudSchema>;

/** Only the entry that is chosen has to make sense. */
export const cloudsSchema = z.object({ clouds: z.record(z.string(), z.unknown()) });

export function chooseCloud({ clouds }: z.output<typeof cloudsSchema>, chosen: string | undefined): Cloud {
  const names = Object.keys(clouds);
  const name = chosen ?? (names.length === 1 ? names[0] : undefined);
  if (name === undefined || !names.includes(name)) {
    const lack = name === undefined ? 'name one with --cloud' : `none is called ${quote(name)}`;
    throw new FieldError(['clouds'], `the clouds are ${names.join(', ') || 'none'}; ${lack}`);
  }
  const { data, error } = cloudSchema.safeParse(clouds[name]);
  if (data) return data;
  const { path = [], message = '' } = error.issues[0] ?? {};
  throw new FieldError(['clouds', name, ...path.map(String)], `${[name, ...path].join('.')}: ${message}`);
}

const domainOf = (id: string | undefined, name: string | undefined) => (name ? { name } : { id: id ?? 'default' });

/** The body of a request to Keystone for a token. */
export function credentialsOf({ auth }: Cloud): object {
  const { application_credential_id: id, application_credential_secret: secret, username, password } = auth;
  if (id && secret)
    return { auth: { identity: { methods: ['application_credential'], application_credential: { id, secret } } } };
  if (!username || !password || !(auth.project_id ?? auth.project_name))
    throw new InputError('the cloud needs an application credential, or else a username, a password and a project');
  const user = { name: username, password, domain: domainOf(auth.user_domain_id, auth.user_domain_name) };
  const project = auth.project_id
    ? { id: auth.project_id }
    : { name: auth.project_name, domain: domainOf(auth.project_domain_id, auth.project_domain_name) };
  return { auth: { identity: { methods: ['password'], password: { user } }, scope: { project } } };
}
