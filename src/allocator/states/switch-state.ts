import { classMapOf } from '../../binding/classes.js';
import { pinsOf, type AddressesOf } from '../../binding/pins.js';
import type { PortQueue } from '../../binding/ports.js';
import { hasLoops, type Port, type Switch } from '../../model/fabric.js';
import type { Ledger } from '../../placement/ledger.js';
import { portStateOf, type SwitchState } from '../../switches/driver.js';

/** What the switch has in a fabric that enforces everywhere. */
export function switchStateOf(
  ledger: Ledger,
  device: Switch,
  queuesAt: (port: Port) => PortQueue[],
  addressesOf: AddressesOf,
): SwitchState {
  const { dscps } = ledger.fabric;
  return {
    dscpPool: dscps.all,
    controlDscp: dscps.control,
    classes: classMapOf(dscps, device),
    pins: hasLoops(ledger.fabric) ? pinsOf(ledger, device, addressesOf) : undefined,
    ports: device.ports.map((port) => portStateOf(port, queuesAt(port))),
  };
}
