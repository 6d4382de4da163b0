import * as z from 'zod';
import { addressesField, macsField } from '../../model/addresses.js';
import { interfaceField, nameField } from '../../model/input/fields.js';

export const BYPASSING_KINDS = ['vhostuser', 'hostdev', 'vdpa'] as const;

/** What QShare needs of a running guest, which libvirt calls a domain. Without a tenant it is not QShare's, and nor are its interfaces. */
export const domainSchema = z.strictObject({
  id: z.guid({ error: 'must be a UUID' }).toLowerCase(),
  tenant: nameField.optional(),
  /** The tenant is its pool or its project, and nobody chose it for QShare. So what was attached by hand stays. */
  isImplied: z.literal(true).optional(),
  /** The guest's interfaces have the same names on every host, and after a reboot. */
  hasFixedNames: z.literal(true).optional(),
  vm: nameField.optional(),
  addresses: addressesField.optional(),
  interfaces: z.array(interfaceField).max(256),
  /** By interface. */
  macs: z.record(interfaceField, macsField).optional(),
  /** NICs whose packets never pass through the host's kernel. */
  bypassing: z
    .array(z.strictObject({ name: z.string().max(100), kind: z.enum(BYPASSING_KINDS) }))
    .max(256)
    .optional(),
});
export type Domain = z.output<typeof domainSchema>;
