import * as z from 'zod';
import { interfaceField, nameField } from '../model/fields.js';
import { addressesField } from '../model/ip.js';

/** What QShare needs of a running libvirt domain. Without a tenant it is not QShare's, and nor are its interfaces. */
export const domainSchema = z.strictObject({
  id: z.guid({ error: 'must be a UUID' }).toLowerCase(),
  tenant: nameField.optional(),
  vm: nameField.optional(),
  addresses: addressesField.optional(),
  interfaces: z.array(interfaceField).max(256),
});
export type Domain = z.output<typeof domainSchema>;
