/** Reads a domain's XML, or the status file that has it inside. */
import { DOMParser, onErrorStopParsing, type Element } from '@xmldom/xmldom';
import { InputError, messageOf } from '../../model/errors.js';
import { nameField } from '../../model/input/fields.js';
import { decodeText } from '../../model/input/text.js';
import { validate } from '../../model/input/validate.js';
import { BYPASSING_KINDS, domainSchema, type Domain } from './domain.js';

export const NAMESPACE = 'urn:qshare:domain:1';
const NOVA_NAMESPACES = ['1.1', '1.0'].map((version) => `http://openstack.org/xmlns/libvirt/nova/${version}`);
export const MAX_XML_BYTES = 4 << 20;

const childrenOf = (parent: Element | undefined, name: string, namespace: string | null = null) =>
  [...(parent?.children ?? [])].filter((child) => child.localName === name && child.namespaceURI === namespace);

/** A NIC on a libvirt network has the kind that the network gave it. */
function nicOf(device: Element, index: number) {
  const mac = childrenOf(device, 'mac')[0]?.getAttribute('address') ?? undefined;
  const target = childrenOf(device, 'target')[0]?.getAttribute('dev') ?? undefined;
  const type = (childrenOf(device, 'actual')[0] ?? device).getAttribute('type');
  return {
    mac,
    target,
    name: target ?? mac ?? `NIC ${index + 1}`,
    kind: BYPASSING_KINDS.find((kind) => kind === type),
  };
}

/** The UUID, and not the name, which the project's administrator may change. */
function novaProjectOf(metadata: Element | undefined): string | undefined {
  const projects = NOVA_NAMESPACES.flatMap((namespace) => {
    const [owner] = childrenOf(childrenOf(metadata, 'instance', namespace)[0], 'owner', namespace);
    return childrenOf(owner, 'project', namespace);
  });
  return nameField.safeParse(projects[0]?.getAttribute('uuid')).data;
}

export function parseDomain(bytes: Uint8Array): Domain {
  if (bytes.length > MAX_XML_BYTES) throw new InputError(`its XML is larger than ${MAX_XML_BYTES >> 20} MiB`);
  let root: Element | undefined;
  try {
    root =
      new DOMParser({ onError: onErrorStopParsing }).parseFromString(decodeText(bytes), 'text/xml').documentElement ??
      undefined;
  } catch (error) {
    throw new InputError(`its XML cannot be read: ${messageOf(error).split('\n')[0] ?? ''}`);
  }
  const domain = root?.localName === 'domstatus' ? childrenOf(root, 'domain')[0] : root;
  const [metadata] = childrenOf(domain, 'metadata');
  const [ours] = childrenOf(metadata, 'vm', NAMESPACE);
  const project = ours ? undefined : novaProjectOf(metadata);
  const textsOf = (name: string) => childrenOf(ours, name, NAMESPACE).map(({ textContent }) => textContent?.trim());
  const addresses = textsOf('address');
  const nics = childrenOf(childrenOf(domain, 'devices')[0], 'interface').map(nicOf);
  const taps = nics.flatMap(({ target, mac, kind }) => (target && !kind ? { target, mac } : []));
  const macs = taps.flatMap(({ target, mac }) => (mac ? [[target, [mac, ...textsOf('mac')]] as const] : []));
  const bypassing = nics.flatMap(({ name, kind }) => (kind ? { name, kind } : []));
  return validate(domainSchema, {
    id: childrenOf(domain, 'uuid')[0]?.textContent?.trim(),
    tenant: ours ? (ours.getAttribute('tenant') ?? '').trim() : project,
    ...(project && { isImplied: true }),
    vm: ours?.getAttribute('name')?.trim(),
    addresses: addresses.length ? addresses : undefined,
    interfaces: taps.map(({ target }) => target),
    ...(macs.length && { macs: Object.fromEntries(macs) }),
    ...(bypassing.length && { bypassing }),
  });
}
