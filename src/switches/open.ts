import { isUnwritten } from '../model/levels.js';
import type { Device, SwitchDriver } from './driver.js';
import { isHere } from './iproute.js';
import { LinuxDriver } from './linux/driver.js';
import { noDriver } from './none.js';
import { OvsDriver } from './ovs/driver.js';
import { withoutPins, withPins } from './pins/driver.js';
import { withRelease } from './release.js';
import { SonicDriver } from './sonic/driver.js';

/** For a switch that this process reaches by itself. Opening touches nothing. */
export function openDriver(device: Device, stateDir: string): SwitchDriver {
  if (device.driver === 'none' || isUnwritten(device)) return withoutPins(noDriver);
  const driver =
    device.driver === 'sonic'
      ? new SonicDriver(device, stateDir)
      : device.driver === 'ovs'
        ? new OvsDriver(device)
        : new LinuxDriver(device);
  return withRelease(isHere(device) ? withPins(driver, device) : withoutPins(driver));
}
