/** Where a switch agent's switch is, and the last order that it had. */
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import * as z from 'zod';
import { orderSchema, type Order } from '../../protocol/switch-messages.js';
import { readStateFile, writeStateFile } from '../../system/state-file.js';
import type { Device } from '../driver.js';
import { openDriver } from '../open.js';

export interface Site {
  name: string;
  stateDir: string;
  redis?: string | undefined;
  ovsdb?: string | undefined;
}

const fileSchema = z.object({ version: z.literal(1), order: orderSchema });
const pathOf = ({ stateDir }: Site) => join(stateDir, 'switch.json');

export function deviceOf({ name, redis, ovsdb }: Site, { device, state }: Order): Device {
  return { ...device, name, redis, ovsdb, local: true, ports: state.ports.map((port) => ({ name: port.name })) };
}

export const recallOrder = (site: Site) =>
  readStateFile(pathOf(site), fileSchema, 'move it away to wait for the allocator')?.order;

export const rememberOrder = (site: Site, order: Order) => writeStateFile(pathOf(site), { version: 1, order });

export async function uninstallSite(site: Site): Promise<void> {
  const order = recallOrder(site);
  if (order) await openDriver(deviceOf(site, order), site.stateDir).remove();
  await rm(pathOf(site), { force: true });
}
