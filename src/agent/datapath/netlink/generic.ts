import { Attributes, string } from './attributes.js';
import { Protocol, request } from './request.js';

export interface Family {
  id: number;
  version: number;
  /** The family's first multicast group. */
  group?: number;
}

const CONTROLLER: Family = { id: 16, version: 1 };
const CTRL_CMD_GETFAMILY = 3;
const ControlAttribute = { id: 1, name: 2, version: 3, groups: 7 } as const;
const GROUP_ID = 2;

export async function command(
  family: Family,
  operation: string,
  cmd: number,
  attributes: Buffer[],
  flags = 0,
): Promise<Attributes[]> {
  const payload = [Buffer.of(cmd, family.version, 0, 0), ...attributes];
  const replies = await request({ operation, protocol: Protocol.generic, type: family.id, flags, payload });
  return replies.map((reply) => new Attributes(reply.subarray(4)));
}

/** The kernel tries to load the family's module first. Fails with ENOENT if there is still none. */
export async function findFamily(name: string): Promise<Family> {
  const [reply] = await command(CONTROLLER, `find the ${name} Netlink family`, CTRL_CMD_GETFAMILY, [
    string(ControlAttribute.name, name),
  ]);
  return {
    id: reply?.number(ControlAttribute.id) ?? 0,
    version: reply?.number(ControlAttribute.version) ?? 0,
    group: reply?.nested(ControlAttribute.groups).nested(1).number(GROUP_ID) ?? 0,
  };
}
