/**
 * Takes a link between switches out of service when either end loses its carrier, and puts it back when that returns.
 * Tries degraded tenants again when bandwidth is freed.
 */
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../../model/errors.js';
import { isUplink, type Switch } from '../../model/fabric.js';
import type { Logger } from '../../system/log.js';
import type { Admissions } from '../tenants/admissions.js';
import { noteFailedPorts } from '../tenants/maintenance.js';

/** A link must stay up for this long, so that one that flaps gets no tenants. */
const STEADY_MS = 2000;
const RETRY_MS = 50;

/** Returns a function that stops it. */
export function followFailures(admissions: Admissions, log: Logger): () => void {
  const { control } = admissions;
  /** By port: from when it counts as up. Ports that the store has as failed wait for word from their switch. */
  const upAtMs = new Map(
    (control.ledger.outages.failed ?? []).filter((id) => control.fabric.ports.has(id)).map((id) => [id, Infinity]),
  );
  let timer: NodeJS.Timeout | undefined;

  function review(): void {
    const nowMs = performance.now();
    for (const [id, atMs] of upAtMs) if (atMs <= nowMs) upAtMs.delete(id);
    const nextMs = Math.min(...upAtMs.values());
    clearTimeout(timer);
    if (nextMs < Infinity) timer = setTimeout(review, nextMs - nowMs + 1);
    const failed = [...upAtMs.keys()].sort();
    if (isDeepStrictEqual(failed, control.ledger.outages.failed ?? [])) return;
    try {
      const { rerouted } = noteFailedPorts(admissions, failed.length ? failed : undefined);
      log.warn({ failed, rerouted }, 'the ports with no carrier have changed');
    } catch (error) {
      log.error(`tenants stay on their trees: ${messageOf(error)}`);
    }
  }

  let retry: NodeJS.Timeout | undefined;
  function retryDegraded(): void {
    retry = undefined;
    try {
      if ([...control.tenants.values()].some(({ degraded }) => degraded)) admissions.transact(() => undefined);
    } catch (error) {
      log.error(`degraded tenants stay as they are: ${messageOf(error)}`);
    }
  }

  control.on('freed', () => (retry ??= setTimeout(retryDegraded, RETRY_MS)));
  control.on('interval', review).on('ports', (device: Switch, down) => {
    for (const { id, name, link } of device.ports) {
      if (down.includes(name) && !isUplink(link)) upAtMs.set(id, Infinity);
      else if (upAtMs.get(id) === Infinity) upAtMs.set(id, performance.now() + STEADY_MS);
    }
    review();
  });
  return () => [timer, retry].forEach(clearTimeout);
}
