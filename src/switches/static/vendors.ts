/** Commands for Cumulus Linux's NVUE and for Arista's EOS. */
import { linesOf, type ClassName, type Configuration, type Design } from './design.js';

const PROFILE = 'qshare';
const GATEWAY = 'qshare-gateway';

/** Each number is a switch priority, and by default the traffic class of the same number. RoCE usually has 3. */
const NVUE_CLASSES: Record<ClassName, number> = { control: 6, reserved: 5, 'best-effort': 0, excess: 1 };

export function forNvue({ classes, ports, trusted, untrusted }: Design): Configuration {
  const acls = untrusted.length ? ['ipv4', 'ipv6'] : [];
  const settings = [
    `qos mapping ${PROFILE} trust l3`,
    `qos mapping ${PROFILE} port-default-sp ${NVUE_CLASSES['best-effort']}`,
    ...classes.flatMap(({ name, dscps, percent }) => [
      `qos mapping ${PROFILE} dscp ${dscps.join()} switch-priority ${NVUE_CLASSES[name]}`,
      `qos egress-scheduler ${PROFILE} traffic-class ${NVUE_CLASSES[name]} mode dwrr`,
      `qos egress-scheduler ${PROFILE} traffic-class ${NVUE_CLASSES[name]} bw-percent ${percent}`,
    ]),
    `qos egress-scheduler ${PROFILE} traffic-class 7 mode strict`,
    ...(untrusted.length ? [`qos mapping ${GATEWAY} trust port`, `qos mapping ${GATEWAY} port-default-sp 0`] : []),
    ...acls.flatMap((type) => [
      `acl ${PROFILE}-${type} type ${type}`,
      `acl ${PROFILE}-${type} rule 10 action set dscp 0`,
    ]),
    ...trusted.map((port) => `interface ${port} qos mapping profile ${PROFILE}`),
    ...untrusted.flatMap((port) => [
      `interface ${port} qos mapping profile ${GATEWAY}`,
      ...acls.map((type) => `interface ${port} acl ${PROFILE}-${type} inbound`),
    ]),
    ...ports.map((port) => `interface ${port} qos egress-scheduler profile ${PROFILE}`),
    'nve vxlan encapsulation dscp action copy',
  ];
  const removals = [
    ...ports.flatMap((port) => [`interface ${port} qos mapping`, `interface ${port} qos egress-scheduler`]),
    ...acls.flatMap((type) => [
      ...untrusted.map((port) => `interface ${port} acl ${PROFILE}-${type}`),
      `acl ${PROFILE}-${type}`,
    ]),
    ...[PROFILE, ...(untrusted.length ? [GATEWAY] : [])].map((profile) => `qos mapping ${profile}`),
    `qos egress-scheduler ${PROFILE}`,
    'nve vxlan encapsulation dscp action',
  ];
  const applied = (verb: string, lines: string[]) =>
    linesOf(
      lines.map((line) => `nv ${verb} ${line}`),
      'nv config apply',
      'nv config save',
    );
  return {
    configuration: applied('set', settings),
    undo: applied('unset', removals),
    notes: [
      'Paste it into the shell of Cumulus Linux 5.4 or later. The line for VXLAN does nothing on a switch with no tunnel.',
      'Traffic classes 2, 3 and 4 get no weight, so give any that you use, as for RoCE, a part of the percentages.',
    ],
  };
}

/** EOS has unmarked traffic in class 1, and its own protocols in 7. */
const EOS_CLASSES: Record<ClassName, number> = { control: 6, reserved: 5, 'best-effort': 1, excess: 0 };

export function forEos({ classes, ports, untrusted }: Design): Configuration {
  const indented = (lines: string[]) => lines.map((line) => `   ${line}`);
  const policy = `service-policy type qos input ${GATEWAY}`;
  const policyMap = `policy-map type quality-of-service ${GATEWAY}`;
  const onPorts = (prefix: string) =>
    ports.flatMap((port) => [
      `interface ${port}`,
      ...indented(
        [`service-profile ${PROFILE}`, ...(untrusted.includes(port) ? [policy] : [])].map((line) => prefix + line),
      ),
    ]);
  const queues = classes.flatMap(({ name, percent }) => [
    `tx-queue ${EOS_CLASSES[name]}`,
    ...indented(['no priority', `bandwidth percent ${percent}`]),
  ]);
  const clearing = [
    'class class-default',
    ...indented(['set dscp 0', `set traffic-class ${EOS_CLASSES['best-effort']}`]),
  ];
  return {
    configuration: linesOf(
      classes.map(({ name, dscps }) => `qos map dscp ${dscps.join(' ')} to traffic-class ${EOS_CLASSES[name]}`),
      `qos profile ${PROFILE}`,
      indented(['qos trust dscp', ...queues]),
      untrusted.length ? [policyMap, ...indented(clearing)] : [],
      onPorts(''),
    ),
    undo: linesOf(
      onPorts('no '),
      untrusted.length ? `no ${policyMap}` : [],
      `no qos profile ${PROFILE}`,
      classes.map(({ dscps }) => `default qos map dscp ${dscps.join(' ')}`),
    ),
    notes: [
      'Paste it after "configure", and then "write". The DSCP map is for the whole switch.',
      'Where unicast has queues of its own, as on Trident, write uc-tx-queue for tx-queue.',
      'A switch that ends VXLAN tunnels also needs these under interface Vxlan1: "vxlan qos dscp propagation encapsulation" and "vxlan qos map dscp to traffic-class decapsulation".',
    ],
  };
}
