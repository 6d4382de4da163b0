// The SONiC driver, against a real redis-server that has a stock ToR's configuration.
import ava from 'ava';
import { chmodSync, chownSync, readFileSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { plannedStates } from '../../dist/allocator/control/preview.js';
import { admitAndBind } from '../../dist/binding/plan.js';
import { SonicDriver } from '../../dist/switches/sonic/driver.js';
import { attempt } from '../../dist/system/programs.js';
import { qshare, scratch } from '../support/cli.js';
import { fabricOf, tenantOf } from '../support/fabrics.js';
import { dataPath, readData, withData } from '../support/servers.js';
import { bareTables, lint, startSonic } from '../support/sonic.js';
import { until } from '../support/until.js';

const test = withData(ava);
const PORTS = ['Ethernet4', 'Ethernet8', 'PortChannel0001'];
const MEMBERS = ['Ethernet112', 'Ethernet4', 'Ethernet8'];

async function setUp(t, { change = () => {}, device = {}, ports = PORTS, from = 't0-config_db' } = {}) {
  const file = scratch(t);
  const tables = JSON.parse(readData(`sonic/${from}.json`));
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

test("what it writes passes SONiC's models, changes nothing else, is written once, and is undone", async (t) => {
  const { open, dump, writes, original, stateOf, file } = await setUp(t);
  const preview = await open().preview(stateOf(10, 4, 1));
  t.deepEqual(await dump(), original);
  t.deepEqual((await open().apply(stateOf(10, 4, 1))).sort(), MEMBERS);
  const written = await dump();
  const { status, stderr } = await lint(file, written);
  t.is(status, 0, stderr);
  t.not((await lint(file, { ...written, 'SCHEDULER|QSHARE_WEIGHT_1': { weight: '101' } })).status, 0);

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
  t.true(
    (await open().preview(stateOf(3, 9))).every((line) =>
      /^HSET (SCHEDULER\|QSHARE_WEIGHT_(\d+) type DWRR weight \2|QUEUE\|\S+ scheduler QSHARE_WEIGHT_\d+)$/.test(line),
    ),
  );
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
    'QUEUE|Ethernet4|2': { scheduler: '[SCHEDULER|QSHARE_WEIGHT_1]' },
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
  await db.hDel('QUEUE|Ethernet8|5', 'scheduler');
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
  t.regex((await dump())['QUEUE|Ethernet4|2'].scheduler, /^QSHARE_/);
  const [{ code, message }] = driver.warnings();
  t.regex(`${code}: ${message}`, /^switch-unsafe: reserved queues weigh 30/);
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

/** Follows CONFIG_DB as orchagent does: keys that change close together are taken in sorted order. Gives each queue's and port's settings. */
async function orchagentOf(t, { db, dump, original }) {
  const applied = new Map();
  const take = (key, fields) => {
    const [table, ports, range] = key.split('|');
    const [first, last = first] = (range ?? '0').split('-').map(Number);
    if (!['QUEUE', 'PORT_QOS_MAP'].includes(table)) return;
    for (const port of ports.split(','))
      for (let queue = first; queue <= last; queue++)
        applied.set(`${table}|${port}${range ? `|${queue}` : ''}`, fields);
  };
  for (const [key, fields] of Object.entries(original)) take(key, fields);
  const listener = await db
    .duplicate()
    .on('error', () => {})
    .connect();
  t.teardown(() => listener.isOpen && listener.destroy());
  await db.configSet('notify-keyspace-events', 'KA');
  const changed = new Set();
  let catchingUp;
  await listener.pSubscribe('__keyspace@4__:*', (_, channel) => {
    changed.add(channel.slice(channel.indexOf(':') + 1));
    catchingUp ??= sleep(50).then(async () => {
      const config = await dump();
      for (const key of [...changed].sort()) take(key, config[key]);
      changed.clear();
      catchingUp = undefined;
    });
  });
  return async () => {
    await sleep(20);
    await catchingUp;
    return Object.fromEntries(applied);
  };
}

test('when a range of queues is split or joined, every queue keeps a scheduler in the order that orchagent takes', async (t) => {
  const sonic = await setUp(t, {
    change({ QUEUE }) {
      for (const queue of [0, 1, 2]) delete QUEUE[`Ethernet4|${queue}`];
      QUEUE['Ethernet4|0-2'] = { scheduler: 'scheduler.0' };
    },
  });
  const applied = await orchagentOf(t, sonic);
  const schedulers = async () =>
    Object.entries(await applied()).flatMap(([key, fields]) =>
      /^QUEUE\|Ethernet4\|[012]$/.test(key) ? [fields?.scheduler] : [],
    );
  await sonic.open().apply(sonic.stateOf(5));
  t.deepEqual(
    (await schedulers()).map((name) => /^QSHARE_/.test(name)),
    [true, true, true],
  );
  await sonic.open().remove();
  t.deepEqual(await schedulers(), Array(3).fill('scheduler.0'));
});

for (const count of [2, 32]) {
  test(`PFC and the lossless DSCPs are kept where one key lists 32 ports, and the fabric has ${count}`, async (t) => {
    const all = Array.from({ length: 32 }, (_, i) => `Ethernet${4 * i}`);
    const change = (tables) => Object.assign(tables, bareTables(all));
    const sonic = await setUp(t, { from: 'port-list-qos', ports: all.slice(0, count), change });
    const applied = await orchagentOf(t, sonic);
    await sonic.open().apply(sonic.stateOf(5));
    const [config, ports] = [await sonic.dump(), await applied()];
    for (const [i, port] of all.entries()) {
      const { pfc_enable: pfc, dscp_to_tc_map: map, tc_to_queue_map: queues } = ports[`PORT_QOS_MAP|${port}`];
      t.is(pfc, '3,4');
      t.is(map.startsWith('QSHARE_'), i < count);
      t.like([config[`DSCP_TO_TC_MAP|${map}`], config[`TC_TO_QUEUE_MAP|${queues}`]], Array(2).fill({ 3: '3', 4: '4' }));
    }
    t.deepEqual(await sonic.open().apply(sonic.stateOf(5)), []);
    await sonic.open().remove();
    t.deepEqual(await sonic.dump(), sonic.original);
    const restored = await applied();
    t.true(all.every((port) => restored[`PORT_QOS_MAP|${port}`]?.pfc_enable === '3,4'));
  });
}

test('a VOQ chassis and a switch with several ASICs are refused, and left as they are', async (t) => {
  const ports = ['Ethernet0', 'Ethernet4'];
  const chassis = await setUp(t, {
    from: 'voq-qos',
    ports,
    change: (tables) => Object.assign(tables, bareTables(ports)),
  });
  const several = await setUp(t, { change: ({ DEVICE_METADATA }) => (DEVICE_METADATA.localhost.asic_name = 'asic0') });
  for (const [{ open, stateOf, dump, original }, message] of [
    [chassis, /VOQ chassis.*driver: static/],
    [several, /several ASICs/],
  ]) {
    await t.throwsAsync(open().apply(stateOf(5)), { message });
    t.deepEqual(await dump(), original);
  }
});

test('64 ports share a few schedulers, and never need more than 100', async (t) => {
  const ports = Array.from({ length: 64 }, (_, i) => `Ethernet${4 * i}`);
  const { open, dump, stateOf } = await setUp(t, {
    ports,
    change: (tables) => Object.assign(tables, bareTables(ports)),
  });
  const count = async () => Object.keys(await dump()).filter((key) => key.startsWith('SCHEDULER|QSHARE_')).length;
  await open().apply(stateOf(5));
  t.true((await count()) < 10);
  for (let gbps = 1; gbps < 14; gbps++) await open().apply(stateOf(gbps, 14 - gbps / 2));
  t.true((await count()) <= 100);
});

test('a repair in the middle of "config reload" forgets nothing of what the switch had', async (t) => {
  const { open, db, dump, original, stateOf } = await setUp(t);
  await open().apply(stateOf(5));
  const saved = Object.entries(await dump());
  const load = (table) =>
    Promise.all(saved.filter(([key]) => table.test(key)).map(([key, fields]) => db.hSet(key, fields)));
  await db.flushDb();
  await t.throwsAsync(open().apply(stateOf(5)), { message: /config reload/ });
  await t.throwsAsync(open().remove(), { message: /config reload/ });
  await load(/^(PORT|PORTCHANNEL_MEMBER)\|/);
  await open().apply(stateOf(5));
  await load(/./);
  await open().apply(stateOf(5));
  await open().remove();
  t.deepEqual(await dump(), original);
});

test("the packaged switch agent's capabilities open a socket that is only for the user and group redis", async (t) => {
  const { file } = await setUp(t);
  chownSync(file('redis'), 1234, 1234);
  chmodSync(file('redis'), 0o760);
  const [, names] = /^CapabilityBoundingSet=(.*)$/m.exec(readFileSync('packaging/qshare-switch-agent/service', 'utf8'));
  const connects = async (capabilities) => {
    const bounds = ['-all', ...capabilities.map((name) => `+${name.slice(4).toLowerCase()}`)].join();
    const script = `require('net').connect(process.argv[1], () => process.exit(0))`;
    return (
      (
        await attempt('setpriv', [
          '--bounding-set',
          bounds,
          '--inh-caps=-all',
          process.execPath,
          '-e',
          script,
          file('redis'),
        ])
      ).status === 0
    );
  };
  t.deepEqual([await connects(['CAP_NET_ADMIN']), await connects(names.split(' '))], [false, true]);
});

test("a static switch's printed configuration passes SONiC's and OpenConfig's models", async (t) => {
  const { original, file } = await setUp(t);
  const fabric = file('fabric.json', {
    hosts: { h1: { slots: 1 } },
    gateways: { fw: {} },
    switches: { tor: { driver: 'static' } },
    links: [
      ['h1:eth0', 'tor:Ethernet4'],
      ['fw:eth0', 'tor:Ethernet8'],
    ].map((ends) => ({ ends, speed: '40Gbit' })),
  });
  const printed = async (format) =>
    (await qshare(['fabric', 'config', fabric, '--switch', 'tor', '--format', format])).stdout;
  const loaded = structuredClone(original);
  for (const [table, rows] of Object.entries(JSON.parse(await printed('sonic'))))
    for (const [name, fields] of Object.entries(rows))
      loaded[`${table}|${name}`] = { ...loaded[`${table}|${name}`], ...fields };
  const sonic = await lint(file, loaded);
  t.is(sonic.status, 0, sonic.stderr);
  const classOf = (port, dscp) => loaded[`DSCP_TO_TC_MAP|${loaded[`PORT_QOS_MAP|${port}`].dscp_to_tc_map}`][dscp];
  const weightOf = (dscp) =>
    loaded[`SCHEDULER|${loaded[`QUEUE|Ethernet4|${classOf('Ethernet4', dscp)}`].scheduler}`].weight;
  t.deepEqual([48, 63, 61, 0, 59, 3].map(weightOf), ['5', '90', '3', '3', '2', '15']);
  t.deepEqual([classOf('Ethernet8', 63), loaded['PORT_QOS_MAP|Ethernet4'].pfc_enable], ['1', '3,4']);

  const models = dataPath('openconfig');
  const check = (text) =>
    attempt('yanglint', ['-p', models, '-t', 'config', `${models}/openconfig-qos.yang`, file('qos.json', text)]);
  const openconfig = await printed('openconfig');
  const { status, stderr } = await check(openconfig);
  t.is(status, 0, stderr);
  t.not((await check(openconfig.replace('"target-group": "qshare-', '"target-group": "no-'))).status, 0);
});
