// The SONiC driver, against a real redis-server that has a stock ToR's configuration.
import ava from 'ava';
import { readdirSync, rmSync } from 'node:fs';
import { plannedStates } from '../../dist/allocator/control/preview.js';
import { admitAndBind } from '../../dist/binding/plan.js';
import { SonicDriver } from '../../dist/switches/sonic/driver.js';
import { attempt } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';
import { fabricOf, tenantOf } from '../support/fabrics.js';
import { dataPath, readData, withData } from '../support/servers.js';
import { startSonic } from '../support/sonic.js';
import { until } from '../support/until.js';

const test = withData(ava);
const PORTS = ['Ethernet4', 'Ethernet8', 'PortChannel0001'];
const MEMBERS = ['Ethernet112', 'Ethernet4', 'Ethernet8'];

async function setUp(t, { change = () => {}, device = {}, ports = PORTS } = {}) {
  const file = scratch(t);
  const tables = JSON.parse(readData('sonic/t0-config_db.json'));
  change(tables);
  const sonic = await startSonic(t, file('redis'), tables);
  const fabric = fabricOf({
    hosts: Object.fromEntries(ports.map((_, i) => [`h${i}`, { slots: 9 }])),
    switches: { tor: { driver: 'sonic', redis: file('redis'), ...device } },
    links: ports.map((port, i) => ({ ends: [`h${i}:eth0`, `tor:${port}`], speed: '40Gbit' })),
  });
  const tor = fabric.switches.get('tor');
  const stateOf = (...gbps) => {
    const { ledger, bindings } = admitAndBind(
      fabric,
      gbps.map((each, i) => tenantOf(`t${i}`, each * 1e9, { h0: 1, h1: 1 })),
    );
    return plannedStates(ledger, bindings)(tor);
  };
  return { ...sonic, file, stateOf, original: await sonic.dump(), open: () => new SonicDriver(tor, file('state')) };
}

/** Table, model, and the names of a key's parts. A map also has the names of its entries' two sides. */
const MODELS = [
  ['PORT', 'port', ['name']],
  ['SCHEDULER', 'scheduler', ['name']],
  ['WRED_PROFILE', 'wred-profile', ['name']],
  ['QUEUE', 'queue', ['ifname', 'qindex']],
  ['PORT_QOS_MAP', 'port-qos-map', ['ifname']],
  ['DSCP_TO_TC_MAP', 'dscp-tc-map', ['name'], ['dscp', 'tc']],
  ['TC_TO_QUEUE_MAP', 'tc-queue-map', ['name'], ['tc', 'qindex']],
  ['TC_TO_PRIORITY_GROUP_MAP', 'tc-priority-group-map', ['name'], ['tc', 'pg']],
  ['MAP_PFC_PRIORITY_TO_QUEUE', 'pfc-priority-queue-map', ['name'], ['pfc_priority', 'qindex']],
];

function lint(file, dump) {
  const tags = (fields) =>
    Object.entries(fields)
      .map(([name, value]) => `<${name}>${value}</${name}>`)
      .join('');
  const xml = MODELS.map(([table, model, keys, sides]) => {
    const rows = Object.entries(dump)
      .filter(([key]) => key.startsWith(`${table}|`))
      .map(([key, fields]) => {
        const names = tags(Object.fromEntries(keys.map((name, i) => [name, key.split('|')[i + 1]])));
        const body = sides
          ? Object.entries(fields)
              .map(([from, to]) => tags({ [table]: tags({ [sides[0]]: from, [sides[1]]: to }) }))
              .join('')
          : tags(fields);
        return tags({ [`${table}_LIST`]: names + body });
      });
    const [namespace] = /(?<=namespace ")[^"]+/.exec(readData(`sonic/yang/sonic-${model}.yang`));
    return `<sonic-${model} xmlns="${namespace}">${tags({ [table]: rows.join('\n') })}</sonic-${model}>`;
  });
  const models = readdirSync(dataPath('sonic/yang')).map((name) => dataPath(`sonic/yang/${name}`));
  return attempt('yanglint', [
    '-t',
    'config',
    '-p',
    dataPath('sonic/yang'),
    ...models,
    file('config.xml', xml.join('\n')),
  ]);
}

test("what it writes passes SONiC's models, changes nothing else, is written once, and is undone", async (t) => {
  const { open, dump, writes, original, stateOf, file } = await setUp(t);
  const preview = await open().preview(stateOf(10, 4, 1));
  t.deepEqual(await dump(), original);
  t.deepEqual((await open().apply(stateOf(10, 4, 1))).sort(), MEMBERS);
  const written = await dump();
  const { status, stderr } = await lint(file, written);
  t.is(status, 0, stderr);
  t.not((await lint(file, { ...written, 'SCHEDULER|QSHARE_Ethernet4_2': { weight: '101' } })).status, 0);

  const changes = Object.entries(written).flatMap(([key, fields]) => {
    const news = Object.entries(fields).filter(([name, value]) => original[key]?.[name] !== value);
    return news.length ? [[key, news]] : [];
  });
  const words = (line) => line.split(' ').sort().join(' ');
  t.deepEqual(
    preview.map(words).sort(),
    changes.map(([key, news]) => words(`HSET ${key} ${news.flat().join(' ')}`)).sort(),
  );
  t.deepEqual(
    changes
      .filter(([key]) => !key.includes('|QSHARE_'))
      .map(([key, news]) => `${key} ${news.map(([name]) => name)}`)
      .sort(),
    MEMBERS.flatMap((port) => [
      `PORT_QOS_MAP|${port} dscp_to_tc_map`,
      ...[0, 1, 2, 5, 6].map((queue) => `QUEUE|${port}|${queue} scheduler`),
    ]).sort(),
  );
  t.true(Object.entries(original).every(([key, fields]) => Object.keys(fields).every((name) => name in written[key])));

  const before = await writes();
  t.deepEqual(await open().apply(stateOf(10, 4, 1)), []);
  t.is(await writes(), before);
  t.true((await open().preview(stateOf(3, 9))).every((line) => /^HSET SCHEDULER\|\S+ weight \d+$/.test(line)));
  await open().apply(stateOf(3, 9));
  await open().remove();
  t.deepEqual(await dump(), original);
});

test('each tenant reaches a queue with its share of all the weights, and no other DSCP does', async (t) => {
  const { open, dump, stateOf } = await setUp(t);
  const state = stateOf(12, 6, 2, 1);
  await open().apply(state);
  const config = await dump();
  const classes = config[`DSCP_TO_TC_MAP|${config['PORT_QOS_MAP|Ethernet8'].dscp_to_tc_map}`];
  const weightOf = (queue) => Number(config[`SCHEDULER|${config[`QUEUE|Ethernet4|${queue}`].scheduler}`].weight);
  const total = [0, 1, 2, 3, 4, 5, 6].reduce((sum, queue) => sum + weightOf(queue), 0);
  // The system queue, the shared one, two dedicated ones, and best effort.
  const queues = [...state.ports[0].queues.map(({ dscp = state.controlDscp }) => classes[dscp]), classes[0]];
  t.is(new Set(queues).size, 5);
  [2, 3, 12, 6, 4].forEach((gbps, i) => t.true((40 * weightOf(queues[i])) / total >= gbps, `queue ${queues[i]}`));
  t.deepEqual([3, 4, 5, 8, 46, 48, 61].map((dscp) => classes[dscp]).join(), '3,4,1,1,1,0,1');
});

test('ranges of queues, old references and a port with no QoS are merged and restored', async (t) => {
  const { open, dump, original, stateOf } = await setUp(t, {
    ports: ['Ethernet4', 'Ethernet0'],
    change({ QUEUE }) {
      for (const queue of [0, 1, 2, 3]) delete QUEUE[`Ethernet4|${queue}`];
      QUEUE['Ethernet4|0-3'] = { scheduler: '[SCHEDULER|scheduler.0]' };
    },
  });
  await open().apply(stateOf(5));
  t.like(await dump(), {
    'QUEUE|Ethernet4|0-3': undefined,
    'QUEUE|Ethernet4|2': { scheduler: '[SCHEDULER|QSHARE_Ethernet4_2]' },
    'QUEUE|Ethernet4|3': { scheduler: '[SCHEDULER|scheduler.0]' },
  });
  t.regex((await dump())['PORT_QOS_MAP|Ethernet0'].tc_to_queue_map, /QSHARE_/);
  t.deepEqual(await open().apply(stateOf(5)), []);
  await open().remove();
  t.deepEqual(await dump(), original);
});

test("half a write is repaired, an operator's later choice is what comes back, and a lost journal is not guessed at", async (t) => {
  const { open, db, dump, original, stateOf, file } = await setUp(t);
  await open().apply(stateOf(5));
  const written = await dump();
  await db.del('SCHEDULER|QSHARE_Ethernet8_5');
  await db.hSet('QUEUE|Ethernet4|2', 'scheduler', 'scheduler.1');
  t.deepEqual((await open().apply(stateOf(5))).sort(), ['Ethernet4', 'Ethernet8']);
  t.deepEqual(await dump(), written);
  await open().remove();
  t.deepEqual(await dump(), { ...original, 'QUEUE|Ethernet4|2': { scheduler: 'scheduler.1' } });

  await open().apply(stateOf(5));
  rmSync(file('state'), { recursive: true });
  t.deepEqual(await open().apply(stateOf(5)), []);
  await t.throwsAsync(open().remove(), { message: /config qos reload/ });
  t.deepEqual(await dump(), written);
});

test('a lossless queue is never taken, and a port that is missing holds up no other', async (t) => {
  const seizing = await setUp(t, { device: { reservedQueues: [3] } });
  await t.throwsAsync(seizing.open().apply(seizing.stateOf(5)), { message: /queue 4 of Ethernet4 is lossless/ });
  t.deepEqual(await seizing.dump(), seizing.original);

  const { open, dump, stateOf } = await setUp(t, { ports: ['Ethernet4', 'Ethernet5'], device: { reservedWeight: 5 } });
  const driver = open();
  await t.throwsAsync(driver.apply(stateOf(5)), { message: 'Ethernet5 is not a port or a port channel of the switch' });
  t.truthy((await dump())['SCHEDULER|QSHARE_Ethernet4_2']);
  t.regex(driver.warnings()[0], /reserved queues weigh 30/);
});

test('it tells of a port that goes down', async (t) => {
  const { open, db } = await setUp(t);
  const heard = [];
  t.teardown(open().watch((down) => heard.push(down)));
  await until('it has looked', () => heard.length);
  await db.select(0);
  await db.hSet('PORT_TABLE:Ethernet8', 'oper_status', 'down');
  await until('it has seen it', () => heard.length > 1);
  t.deepEqual(heard, [[], ['Ethernet8']]);
});
