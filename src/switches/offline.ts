/** What is done to all of a fabric's switches without a running allocator. */
import { messageOf } from '../model/errors.js';
import type { Fabric, Switch } from '../model/fabric.js';
import type { SwitchDriver, SwitchState } from './driver.js';
import { openDriver } from './open.js';
import { RemoteDriver } from './remote.js';

export interface SwitchWrites {
  name: string;
  writes: string[];
  error?: string;
}

function onEach(
  fabric: Fabric,
  stateDir: string,
  job: (driver: SwitchDriver, device: Switch) => Promise<string[]>,
): Promise<SwitchWrites[]> {
  return Promise.all(
    [...fabric.switches.values()].map((device) =>
      job(
        device.remote ? new RemoteDriver(device, { epoch: 0 }, () => undefined) : openDriver(device, stateDir),
        device,
      ).then(
        (writes) => ({ name: device.name, writes }),
        (error: unknown) => ({ name: device.name, writes: [], error: messageOf(error) }),
      ),
    ),
  );
}

export const previewSwitches = (fabric: Fabric, stateDir: string, stateOf: (device: Switch) => SwitchState) =>
  onEach(fabric, stateDir, (driver, device) => driver.preview(stateOf(device)));

export const uninstallSwitches = (fabric: Fabric, stateDir: string) =>
  onEach(fabric, stateDir, (driver) => driver.remove().then(() => []));

export function throwFailures(switches: SwitchWrites[]): void {
  const failures = switches.flatMap(({ name, error }) => (error === undefined ? [] : `${name}: ${error}`));
  if (failures.length) throw new Error(failures.join('\n'));
}
