/** The daemons' settings. Each is a flag, and a key of the file that --config names. */
import * as z from 'zod';
import { DATAPATHS } from '../../agent/datapath/datapath.js';
import { parseFeedbackAddress } from '../../agent/feedback-address.js';
import { InputError, quote } from '../../model/errors.js';
import { socketField } from '../../model/fabric-schema.js';
import {
  countField,
  durationField,
  formatField,
  fractionField,
  intervalField,
  nameField,
  parsedBy,
  splitList,
} from '../../model/input/fields.js';
import { modeSchema } from '../../protocol/mode.js';
import { policySchema } from '../../protocol/policy.js';
import { parseApiAddress, parseEndpoint } from '../../system/listen-address.js';
import { LOG_LEVELS } from '../../system/log.js';
import { publicKeyField } from '../../system/security/keys.js';

const pathField = z.string().refine((path) => /^[^\0\ufffd]+$/.test(path), { error: 'must be a path, in UTF-8' });

export const PATH_KEYS = [
  'fabric',
  'stateDir',
  'socket',
  'key',
  'access',
  'tlsCert',
  'tlsKey',
  'etcdCa',
  'etcdCert',
  'etcdKey',
  'libvirtDir',
  'proxmoxDir',
  'clouds',
  'tokenFile',
  'ca',
];

/** A list, or one value with commas in it. */
const listOf = <T>(parse: (text: string) => T) =>
  z
    .union([z.string(), z.array(z.string()).min(1)])
    .transform(parsedBy((value) => [value].flat().flatMap(splitList).map(parse)));

function parseUrl(text: string): string {
  const url = URL.parse(text);
  if (url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`) return url.origin;
  // The text may have a password in it.
  throw new InputError(`${text.includes('@') ? 'it' : quote(text)} is not a URL like https://host:port`);
}

const apiField = z.string().transform(parsedBy(parseApiAddress));
const everyDaemon = { version: formatField, stateDir: pathField, logLevel: z.enum(LOG_LEVELS), key: pathField };
const serving = { access: pathField, tlsCert: pathField, tlsKey: pathField };
const everyAgent = {
  ...everyDaemon,
  allocator: listOf(parseEndpoint),
  allocatorKey: publicKeyField,
  ovsdb: socketField,
};

export const allocatorSchema = z
  .strictObject({
    ...everyDaemon,
    ...serving,
    fabric: pathField,
    api: apiField,
    agents: z.string().transform(parsedBy(parseEndpoint)),
    ...policySchema.shape,
    firstMode: modeSchema,
    switchWrites: z.coerce.string().transform(Number).pipe(countField(1, 1000)),
    interval: intervalField,
    drain: durationField(0, 60_000),
    keepPlace: durationField(0, 86_400_000),
    etcd: listOf(parseUrl),
    etcdPrefix: z.string().regex(/^[!-~]{1,200}$/, { error: 'must be printable ASCII, with no space' }),
    etcdCompact: z.boolean(),
    etcdCa: pathField,
    etcdCert: pathField,
    etcdKey: pathField,
    advertise: z.string().transform(parsedBy(parseUrl)),
  })
  .partial();

export const agentSchema = z
  .strictObject({
    ...everyAgent,
    ...serving,
    host: nameField,
    socket: pathField,
    feedback: z.string().transform(parsedBy(parseFeedbackAddress)),
    datapath: z.enum(['auto', ...DATAPATHS]),
    replaceQdisc: z.boolean(),
    libvirtDir: pathField,
    proxmoxDir: pathField,
    metrics: apiField,
  })
  .partial();

export const switchAgentSchema = z.strictObject({ ...everyAgent, switch: nameField, redis: socketField }).partial();

export const neutronSchema = z
  .strictObject({
    version: formatField,
    logLevel: everyDaemon.logLevel,
    clouds: pathField,
    cloud: z.string(),
    api: z.string(),
    tokenFile: pathField,
    ca: pathField,
    interval: intervalField,
    outsideShare: fractionField(0, 1),
    pageSize: z.coerce.string().transform(Number).pipe(countField(1, 10_000)),
  })
  .partial();
