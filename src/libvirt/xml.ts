/** Reads a domain's XML, or the status file that has it inside. */
import { DOMParser, onErrorStopParsing, type Element } from '@xmldom/xmldom';
import { InputError, messageOf } from '../model/errors.js';
import { decodeText } from '../model/text.js';
import { validate } from '../model/validate.js';
import { domainSchema, type Domain } from './domain.js';

export const NAMESPACE = 'urn:qshare:domain:1';
export const MAX_XML_BYTES = 4 << 20;

const childrenOf = (parent: Element | undefined, name: string, namespace: string | null = null) =>
  [...(parent?.children ?? [])].filter((child) => child.localName === name && child.namespaceURI === namespace);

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
  const [ours] = childrenOf(childrenOf(domain, 'metadata')[0], 'vm', NAMESPACE);
  const addresses = childrenOf(ours, 'address', NAMESPACE).map(({ textContent }) => textContent?.trim());
  return validate(domainSchema, {
    id: childrenOf(domain, 'uuid')[0]?.textContent?.trim(),
    tenant: ours && (ours.getAttribute('tenant') ?? '').trim(),
    vm: ours?.getAttribute('name')?.trim(),
    addresses: addresses.length ? addresses : undefined,
    interfaces: childrenOf(childrenOf(domain, 'devices')[0], 'interface').flatMap(
      (device) => childrenOf(device, 'target')[0]?.getAttribute('dev') ?? [],
    ),
  });
}
