/**
 * switches/static/ prints the one-time configuration of a static switch, in each vendor's words. It writes nothing.
 *
 * What all of them say: four classes, and the ports that have them.
 */
import { planPort } from '../../binding/ports.js';
import { InputError, present } from '../../model/errors.js';
import { lacksAgent, peerOf, type Fabric, type Switch } from '../../model/fabric.js';
import { staticWeightsOf, totalOf } from '../../model/levels.js';
import { portStateOf, type SwitchState } from '../driver.js';

export type ClassName = 'control' | 'reserved' | 'best-effort' | 'excess';

export interface StaticClass {
  name: ClassName;
  /** The DSCP that hosts send. */
  dscp: number;
  /** All the DSCPs that lead to the class. */
  dscps: number[];
  weight: number;
  /** The weight as a whole percentage. The classes have at most 100 together. */
  percent: number;
}

export interface Design {
  name: string;
  classes: StaticClass[];
  ports: string[];
  /** The ports cabled to a gateway with no agent. Anyone outside may have chosen the DSCP of what enters by them. */
  untrusted: string[];
  trusted: string[];
  /** The fabric file says that the switch has other uses for these. */
  reservedDscps: number[];
  /** The state that the Linux driver would be given. */
  state: SwitchState;
}

export interface Configuration {
  configuration: string;
  undo: string;
  /** Sentences on how to use the configuration. */
  notes: string[];
}

export function designOf(fabric: Fabric, device: Switch): Design {
  if (device.driver !== 'static') {
    const reason =
      device.driver === 'fifo' ? 'which needs no configuration' : 'and only a static switch is configured by hand';
    throw new InputError(`${device.name} has driver: ${device.driver}, ${reason}; give it driver: static`);
  }
  const { control, shared, unreserved, all } = fabric.dscps;
  const excess = present(fabric.dscps.excess);
  const reservedDscps = device.reservedDscps.filter((dscp) => dscp !== control);
  const others = [...Array(64).keys()].filter((dscp) => ![control, shared, excess, ...reservedDscps].includes(dscp));
  const weights = staticWeightsOf(fabric.spec.systemShare, device.maxWeight);
  const classOf = (name: ClassName, weight: number, dscp: number, dscps = [dscp]): StaticClass => ({
    name,
    dscp,
    dscps,
    weight,
    percent: Math.max(1, Math.floor((100 * weight) / totalOf(weights))),
  });
  const portsThat = (areUntrusted: boolean) =>
    device.ports.filter((port) => lacksAgent(peerOf(port).node) === areUntrusted).map(({ name }) => name);
  return {
    name: device.name,
    classes: [
      classOf('control', weights.control, control),
      classOf('reserved', weights.within, shared),
      classOf('best-effort', weights.bestEffort, unreserved, others),
      classOf('excess', weights.excess, excess),
    ],
    ports: device.ports.map(({ name }) => name),
    untrusted: portsThat(true),
    trusted: portsThat(false),
    reservedDscps,
    state: {
      dscpPool: all,
      controlDscp: control,
      ports: device.ports.map((port) => portStateOf(port, planPort(fabric, port, device, []))),
    },
  };
}

export const linesOf = (...lines: (string | string[])[]) => `${lines.flat().join('\n')}\n`;

export const byClass = <T>({ classes }: Design, entryOf: (each: StaticClass) => [string | number, T][]) =>
  Object.fromEntries(classes.flatMap(entryOf));
