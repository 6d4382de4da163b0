/** JSON for SONiC's CONFIG_DB and for OpenConfig's model of QoS. */
import { byClass, linesOf, type ClassName, type Configuration, type Design } from './design.js';

const jsonOf = (document: object) => linesOf(JSON.stringify(document, undefined, 2));

/** Each number is a traffic class and the queue of the same number. Stock SONiC has DSCP 0 in 1. */
const SONIC_CLASSES: Record<ClassName, number> = { control: 6, reserved: 5, 'best-effort': 1, excess: 0 };
/** Stock SONiC leads these DSCPs to lossless classes of the same numbers. */
const LOSSLESS = [3, 4];

export function forSonic(design: Design): Configuration {
  const { ports, untrusted, reservedDscps, state } = design;
  const named = (name: string) => `QSHARE_${name.toUpperCase().replace('-', '_')}`;
  const everyDscp = Object.fromEntries(
    [...Array(64).keys()].map((dscp) => [dscp, String(SONIC_CLASSES['best-effort'])]),
  );
  const lossless = LOSSLESS.filter((dscp) => !state.dscpPool.includes(dscp) && dscp !== state.controlDscp);
  const classified = {
    ...everyDscp,
    ...byClass(design, ({ name, dscp }) => [[dscp, String(SONIC_CLASSES[name])]]),
    ...Object.fromEntries(lossless.map((dscp) => [dscp, String(dscp)])),
  };
  const configuration = {
    DSCP_TO_TC_MAP: { [named('trusted')]: classified, ...(untrusted.length && { [named('gateway')]: everyDscp }) },
    TC_TO_QUEUE_MAP: {
      [named('queues')]: Object.fromEntries([...Array(8).keys()].map((queue) => [queue, String(queue)])),
    },
    SCHEDULER: byClass(design, ({ name, weight }) => [[named(name), { type: 'DWRR', weight: String(weight) }]]),
    PORT_QOS_MAP: Object.fromEntries(
      ports.map((port) => [
        port,
        { dscp_to_tc_map: named(untrusted.includes(port) ? 'gateway' : 'trusted'), tc_to_queue_map: named('queues') },
      ]),
    ),
    QUEUE: byClass(design, ({ name }) =>
      ports.map((port) => [`${port}|${SONIC_CLASSES[name]}`, { scheduler: named(name) }]),
    ),
  };
  const lost = reservedDscps.filter((dscp) => !lossless.includes(dscp));
  return {
    configuration: jsonOf(configuration),
    undo: linesOf('sudo config rollback before-qshare', 'sudo config save -y'),
    notes: [
      'Run "sudo config checkpoint before-qshare", then "sudo config load -y FILE" and "sudo config save -y".',
      "It keeps PFC and the lossless queues. If those carry traffic, put the sum of their weights in the switch's reservedWeight. SONiC copies the DSCP to a tunnel's outer header by itself.",
      'It needs a PORT_QOS_MAP key for each port. If yours lists several ports in one key, split that first, or PFC is turned off.',
      ...(lost.length
        ? [`A port has one whole map, so DSCPs ${lost.join(', ')} are best effort until you edit it.`]
        : []),
      ...(untrusted.length
        ? [
            `SONiC cannot clear the DSCP of what enters by ${untrusted.join(', ')}. Have the gateway do so, or other switches believe it.`,
          ]
        : []),
    ],
  };
}

const FAMILIES = ['ipv4', 'ipv6'] as const;

/** An entry of a list repeats its key in its `config`. */
const entry = (key: string, value: string | number, config: object = {}, rest: object = {}) => ({
  [key]: value,
  config: { [key]: value, ...config },
  ...rest,
});

export function forOpenConfig({ classes, ports, untrusted }: Design): Configuration {
  const named = (name: string) => `qshare-${name}`;
  const term = (family: string, name: ClassName, dscps: number[], more: object = {}) =>
    entry(
      'id',
      name,
      {},
      {
        conditions: { [family]: { config: { 'dscp-set': dscps } } },
        actions: { config: { 'target-group': named(name) }, ...more },
      },
    );
  const classifier = (name: string, family: string, terms: object[]) =>
    entry('name', named(`${name}-${family}`), { type: family.toUpperCase() }, { terms: { term: terms } });
  const trusts = untrusted.length ? ['trusted', 'gateway'] : ['trusted'];
  const clearing = { remark: { config: { 'set-dscp': 0 } } };
  const classifiers = FAMILIES.flatMap((family) => [
    classifier(
      'trusted',
      family,
      classes.map(({ name, dscps }) => term(family, name, dscps)),
    ),
    ...(untrusted.length
      ? [classifier('gateway', family, [term(family, 'best-effort', [...Array(64).keys()], clearing)])]
      : []),
  ]);
  const inputs = classes.map(({ name, weight }) =>
    entry('id', name, { 'input-type': 'QUEUE', queue: named(name), weight: String(weight) }),
  );
  const scheduler = entry('sequence', 1, {}, { inputs: { input: inputs } });
  const queueNames = classes.map(({ name }) => named(name));
  const portOf = (port: string) => {
    const trust = untrusted.includes(port) ? 'gateway' : 'trusted';
    const chosen = FAMILIES.map((family) => entry('type', family.toUpperCase(), { name: named(`${trust}-${family}`) }));
    return entry(
      'interface-id',
      port,
      {},
      {
        input: { classifiers: { classifier: chosen } },
        output: {
          queues: { queue: queueNames.map((name) => entry('name', name)) },
          'scheduler-policy': { config: { name: 'qshare' } },
        },
      },
    );
  };
  const qos = {
    queues: { queue: classes.map(({ name }) => entry('name', named(name), { 'queue-id': SONIC_CLASSES[name] })) },
    'forwarding-groups': {
      'forwarding-group': queueNames.map((name) => entry('name', name, { 'output-queue': name })),
    },
    classifiers: { classifier: classifiers },
    'scheduler-policies': {
      'scheduler-policy': [entry('name', 'qshare', {}, { schedulers: { scheduler: [scheduler] } })],
    },
    interfaces: { interface: ports.map(portOf) },
  };
  return {
    configuration: jsonOf({ 'openconfig-qos:qos': qos }),
    undo: linesOf(
      ports.map((port) => `/qos/interfaces/interface[interface-id=${port}]`),
      '/qos/scheduler-policies/scheduler-policy[name=qshare]',
      trusts.flatMap((trust) =>
        FAMILIES.map((family) => `/qos/classifiers/classifier[name=${named(`${trust}-${family}`)}]`),
      ),
      queueNames.map((name) => `/qos/forwarding-groups/forwarding-group[name=${name}]`),
      queueNames.map((name) => `/qos/queues/queue[name=${name}]`),
    ),
    notes: [
      'Send it as a gNMI update of the root. To undo it, delete the listed paths in one request.',
      "The model has no setting for a tunnel's outer header. On a switch that ends VXLAN, turn on the copying of the DSCP in its own way.",
    ],
  };
}
