import { join } from 'node:path';
import { present } from '../model/errors.js';
import { buildFabric } from '../model/fabric.js';
import { readFabric, readTenants } from '../system/documents.js';
import { PACKAGE_ROOT } from '../system/files.js';

const FOLDER = join(PACKAGE_ROOT, 'examples/three-tenants');

/** The three tenants and their fabric, with every rate multiplied by `scale`. */
export async function readExample(scale: number) {
  const { spec } = await readFabric(join(FOLDER, 'fabric.yaml'));
  const fabric = buildFabric({ ...spec, links: spec.links.map((link) => ({ ...link, speed: scale * link.speed })) });
  const { value: tenants } = await readTenants(join(FOLDER, 'tenants.yaml'), fabric);
  return {
    fabric,
    tenants: tenants.map((tenant) => ({ ...tenant, guarantee: scale * tenant.guarantee })),
    speed: present(fabric.links[0]).speedBps,
  };
}
