import { join } from 'node:path';
import { present } from '../../model/errors.js';
import { buildFabric } from '../../model/fabric.js';
import { readFabric, readTenants } from '../../system/documents.js';
import { PACKAGE_ROOT } from '../../system/files.js';

/** A folder of examples/, with every rate multiplied by `scale`. */
export async function readExample(name: string, scale: number) {
  const folder = join(PACKAGE_ROOT, 'examples', name);
  const { spec } = await readFabric(join(folder, 'fabric.yaml'));
  const scaled = <T extends { guarantee: number; outside?: number | undefined }>(terms: T): T => ({
    ...terms,
    guarantee: scale * terms.guarantee,
    ...(terms.outside && { outside: scale * terms.outside }),
  });
  const fabric = buildFabric({
    ...spec,
    links: spec.links.map((link) => ({ ...link, speed: scale * link.speed })),
    services: Object.fromEntries(Object.entries(spec.services ?? {}).map(([key, service]) => [key, scaled(service)])),
  });
  const { value: tenants } = await readTenants(join(folder, 'tenants.yaml'), fabric);
  return { fabric, tenants: tenants.map(scaled), speed: present(fabric.links[0]).speedBps };
}
