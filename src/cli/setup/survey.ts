/**
 * cli/setup/ takes hosts from their packages to a running fabric: `init`, `invite` and `join`.
 *
 * What a host can find out about itself.
 */
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import * as z from 'zod';
import { listInterfaces, type NetworkInterface } from '../../agent/datapath/netlink/route.js';
import { addressOf } from '../../agent/feedback-address.js';
import { isFirewallLink, nicOf } from '../../agent/sources/proxmox-files.js';
import { devicesUnder, realSpeedOf } from '../../agent/uplink.js';
import { readLldp, shortName } from '../../cabling/lldp.js';
import { InputError, quote } from '../../model/errors.js';
import { PORT_NAME } from '../../model/fabric-schema.js';
import { MAX_UPLINKS } from '../../model/fabric.js';
import { nameField } from '../../model/input/fields.js';
import { validate } from '../../model/input/validate.js';
import { MAX_RATE_BPS, MIN_RATE_BPS } from '../../model/rate.js';
import { PRESET_NAMES, PRESETS, rulesOf, type Preset } from '../../model/service.js';
import { attempt } from '../../system/programs.js';

const portName = z.string().regex(PORT_NAME);

export const surveySchema = z.object({
  name: nameField,
  bond: portName.optional(),
  links: z
    .array(
      z.object({
        port: portName,
        speedBps: z.int().min(MIN_RATE_BPS).max(MAX_RATE_BPS),
        /** The other end of the cable, by LLDP. */
        to: z.object({ node: nameField, port: portName }).optional(),
      }),
    )
    .min(1)
    .max(MAX_UPLINKS),
  services: z.array(z.enum(PRESET_NAMES)),
});
export type Survey = z.infer<typeof surveySchema>;

export interface SurveyOptions {
  host?: string | undefined;
  uplink?: string | undefined;
  speed?: number | undefined;
  proxmoxDir: string;
}

const textOf = (path: string) => readFile(path, 'utf8').catch(() => '');

async function outputOf(program: string, ...args: string[]): Promise<string> {
  const outcome = await attempt(program, args, { timeoutMs: 10_000 }).catch(() => undefined);
  return outcome?.status === 0 ? outcome.stdout : '';
}

/** The device of the default route. A host that has none may still have only one network. */
async function routingDevices(): Promise<string[]> {
  const routesSchema = z.array(z.object({ dst: z.string().optional(), dev: z.string().optional() }));
  const routes = [];
  for (const family of ['-4', '-6'])
    routes.push(...routesSchema.parse(JSON.parse((await outputOf('ip', '-json', family, 'route')) || '[]')));
  const best = routes.find(({ dst, dev }) => dst === 'default' && dev);
  const usable = best ? [best] : routes.filter(({ dst }) => !dst?.startsWith('fe80:'));
  return [...new Set(usable.flatMap(({ dev }) => dev ?? []))];
}

/** Down through bridges and VLANs, to the bonds and NICs that lead off the host. */
function cabledUnder(device: NetworkInterface, all: NetworkInterface[]): NetworkInterface[] {
  const lower = device.kind === 'vlan' && all.find(({ ifindex }) => ifindex === device.lower);
  if (lower) return cabledUnder(lower, all);
  if (device.kind !== 'bridge' && device.kind !== 'openvswitch') return device.kind === 'tun' ? [] : [device];
  // Every port of Open vSwitch has its datapath as master, and so has each of its bridges.
  const master = device.kind === 'openvswitch' ? device.master : device.ifindex;
  const ports = all.filter(
    (port) => port.master === master && port.kind !== 'openvswitch' && !nicOf(port.name) && !isFirewallLink(port.name),
  );
  const cabled = ports.flatMap((port) => cabledUnder(port, all));
  const physical = cabled.filter(({ kind }) => kind !== 'veth');
  return physical.length ? physical : cabled;
}

async function uplinkOf(given: string | undefined, all: NetworkInterface[]): Promise<NetworkInterface> {
  const names = given === undefined ? await routingDevices() : [given];
  const found = new Set(all.flatMap((device) => (names.includes(device.name) ? cabledUnder(device, all) : [])));
  const [only, second] = found;
  if (only && !second) return only;
  if (given !== undefined && !only)
    throw new InputError(`--uplink: no NIC or bond is called ${quote(given)}, or is under it`);
  const choice = second ? `it could be ${[...found].map(({ name }) => name).join(' or ')}` : 'this host has no route';
  throw new InputError(`cannot tell which interface is the uplink: ${choice}; name it with --uplink`);
}

/** As /proc/net has them. */
const LISTENING_STATES = { tcp: '0A', udp: '07' };

/** The services that this host listens for. Migration listens only while a VM arrives, so a hypervisor counts. */
async function servicesOf(proxmoxDir: string): Promise<Preset[]> {
  const listening = { tcp: new Set<number>(), udp: new Set<number>() };
  for (const protocol of ['tcp', 'udp'] as const) {
    const state = LISTENING_STATES[protocol];
    const table = (await textOf(`/proc/net/${protocol}`)) + (await textOf(`/proc/net/${protocol}6`));
    for (const [, port = ''] of table.matchAll(new RegExp(`^ *\\d+: \\w+:(\\w+) \\S+ ${state} `, 'gm')))
      listening[protocol].add(parseInt(port, 16));
  }
  // Other programs listen inside Ceph's wide range, so only the first port of each range counts.
  const isHeard = (preset: Preset) =>
    rulesOf(PRESETS[preset]).some(({ ports }) => ports && listening[ports.protocol].has(ports.first));
  const isHypervisor = [proxmoxDir, '/run/libvirt/qemu'].some((path) => existsSync(path));
  return PRESET_NAMES.filter((preset) => (preset === 'migration' ? isHypervisor : isHeard(preset)));
}

export async function surveyHost(options: SurveyOptions): Promise<Survey> {
  const name = validate(nameField, options.host ?? shortName(hostname()), () => '--host');
  const all = await listInterfaces();
  const uplink = await uplinkOf(options.uplink, all);
  const members = devicesUnder(uplink, all);
  const lldp = await outputOf('lldpctl', '-f', 'json0');
  const cables = lldp ? readLldp('lldpctl', Buffer.from(lldp), name, name).cables : [];
  const links = [];
  for (const device of members) {
    const seen = cables.filter(({ ends: [near] }) => near.port === device.name);
    // Through a switch that does not speak LLDP, it hears the other hosts instead.
    const far =
      seen.length === 1 ? surveySchema.shape.links.element.shape.to.safeParse(seen[0]?.ends[1]).data : undefined;
    const speedBps = options.speed ?? (await realSpeedOf(device));
    if (speedBps === undefined)
      throw new InputError(`${device.name} does not say how fast it is; give that with --speed, like 10Gbit`);
    links.push({ port: device.name, speedBps, to: far });
  }
  const bond = members.includes(uplink) ? undefined : uplink.name;
  return validate(surveySchema, { name, bond, links, services: await servicesOf(options.proxmoxDir) });
}

/** The address of this machine, which need not be a host. Undefined if it has several networks and no default route. */
export async function ownAddress(): Promise<string | undefined> {
  const all = await listInterfaces();
  const [only, second] = await routingDevices();
  return second ? undefined : addressOf(all.find(({ name }) => name === only)?.ifindex, all)?.ip;
}

/** The nodes of the Proxmox VE cluster, or of the corosync one, that this host is in. */
export async function clusterMembers(
  proxmoxDir: string,
  corosyncFile = '/etc/corosync/corosync.conf',
): Promise<string[]> {
  const config = (await textOf(join(proxmoxDir, 'corosync.conf'))) || (await textOf(corosyncFile));
  const nodes = config.replace(/^\s*#.*/gm, '').matchAll(/\bnode\s*\{[^}]*?^\s*name:\s*(\S+)/gm);
  return [...nodes].flatMap(([, name = '']) => nameField.safeParse(shortName(name)).data ?? []);
}
