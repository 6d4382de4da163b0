import test from 'ava';
import { chmodSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { AllocatorClient, Denied } from '../../dist/index.js';
import { toAgentSchema } from '../../dist/protocol/messages.js';
import { AgentChannel } from '../../dist/protocol/transport.js';
import { readKeyFile, routingIdOf, z85Of } from '../../dist/system/security/keys.js';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { qshare, scratch } from '../support/cli.js';
import { credentialsIn } from '../support/credentials.js';
import { racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

const FABRIC = racksFile([3], { device: { driver: 'none', queues: 1 } });
const DB = { name: 'db', vms: 3, guarantee: '10Mbit', hosts: { h1: 1, h2: 1, h3: 1 } };

async function secured(t) {
  const file = scratch(t);
  const made = await credentialsIn(file);
  const flags = [
    '--key',
    file('allocator.key'),
    '--access',
    file('access.json'),
    '--tls-cert',
    file('tls.crt'),
    '--tls-key',
    file('tls.key'),
  ];
  const allocator = await startAllocator(t, FABRIC, { file, flags: [...flags, '--log-level', 'debug'] });
  const clientWith = (token) => new AllocatorClient(allocator.api, { token, ca: made.ca });
  const keyOf = async (name) => (await made.keys('make', file(`${name}.key`)), readKeyFile(file(`${name}.key`)));
  const curve = (own) => ({
    curveServerKey: z85Of(made.allocatorKey),
    curvePublicKey: z85Of(own.publicKey),
    curveSecretKey: z85Of(own.secretKey),
  });
  return {
    ...allocator,
    ...made,
    keyOf,
    clientWith,
    client: clientWith(made.admin),
    logged: (pattern) => until(`the log has ${pattern}`, () => pattern.test(allocator.log())),
    async enrolled(name) {
      const own = await keyOf(name);
      await made.access('enrol', name, own.publicKey);
      return own;
    },
    agentWith: (name, own, routingId = routingIdOf(name, own, made.allocatorKey)) =>
      scriptedAgent(t, allocator, name, { routingId, ...curve(own) }),
  };
}

test('a key is refused until it is enrolled, and again once it is revoked, with no restart', async (t) => {
  const { agents, allocatorKey, keyOf, access, logged, client } = await secured(t);
  const own = await keyOf('h1');
  const [states, warnings] = [[], []];
  const channel = new AgentChannel(
    { name: 'h1', endpoints: [agents], credentials: { own, allocatorKey } },
    { warn: (text) => warnings.push(text) },
  );
  t.teardown(() => channel.close());
  channel.listen(toAgentSchema, ({ state }) => states.push(state));
  await logged(new RegExp(`key ${own.publicKey} is not enrolled`));
  await until('the agent says what to do', () => warnings.join().includes(`qshare keys enrol h1 ${own.publicKey}`));
  t.deepEqual(states, []);

  await access('enrol', 'h1', own.publicKey);
  await until('it is let in', () => states.length);
  await access('revoke', 'h1');
  channel.send({ type: 'report', enforced: true, datapath: 'revoked', tenants: [], unmanaged: [], problems: [] });
  await logged(/from \\"h1\\": no key is enrolled/);
  await client.add(DB);
  await sleep(300);
  t.true(states.every(({ tenants }) => !tenants.length));
  t.is((await client.status()).hosts[0].datapath, undefined);
});

test('a host cannot pose as another, to the allocator or to a third host', async (t) => {
  const allocator = await secured(t);
  const { enrolled, agentWith, logged, client } = allocator;
  const [one, two, three] = await Promise.all(['h1', 'h2', 'h3'].map(enrolled));
  const hosts = [agentWith('h1', one), agentWith('h2', two), agentWith('h3', three)];
  await until('all are in', () => hosts.every(({ state }) => state));
  const posers = [agentWith('h2', one), agentWith('h2', one, 'h2'), scriptedAgent(t, allocator, 'h2')];
  for (const poser of posers) poser.report({ problems: [{ code: 'failing', message: 'forged' }] });
  await logged(/from \\"h2\\": it has not proved/);
  await logged(/does not use the allocator's key/);

  await client.add(DB);
  hosts.forEach((host, i) => (host.address = { ip: '127.0.0.1', port: i + 1 }));
  for (const host of hosts) await host.report();
  await until('they know each other', () =>
    hosts.every(({ state }) => Object.keys(state.feedback.addresses).length === 2),
  );
  t.deepEqual([posers.flatMap(({ messages }) => messages), (await client.status()).hosts[1].problems], [[], []]);
  const { key } = hosts[1].state.feedback.addresses.h3;
  t.is(hosts[2].state.feedback.addresses.h2.key, key);
  t.false(JSON.stringify(hosts[0].messages).includes(key));
});

test('messages that are oversized, malformed or too many are refused and logged, and it carries on', async (t) => {
  const { enrolled, agentWith, logged, client } = await secured(t);
  const [noisy, quiet] = [agentWith('h1', await enrolled('h1')), agentWith('h2', await enrolled('h2'))];
  await until('both are in', () => noisy.state && quiet.state);
  for (const [frame, pattern] of [
    ['x'.repeat(3 << 20), /larger than 2 MiB/],
    ['['.repeat(1 << 20), /ignored a message/],
    ['{"version":99}', /speaks revision 99/],
  ]) {
    await noisy.send(frame);
    await logged(pattern);
  }
  for (let i = 0; i < 3000; i++) await noisy.report();
  await logged(/more than 200 a second/);
  await noisy.send('x'.repeat(5 << 20));
  await logged(/sent over 4 MiB/);
  await client.add(DB);
  t.truthy(await until('the other is served', () => quiet.state.tenants.length));
});

test('the API needs a token, a read-only one changes nothing, and no secret is logged', async (t) => {
  const { clientWith, client, reader, admin, access, log, file, api } = await secured(t);
  await t.throwsAsync(clientWith().status(), { instanceOf: Denied, message: /needs a token/ });
  await t.throwsAsync(clientWith().metrics(), { instanceOf: Denied });
  await t.throwsAsync(clientWith(reader).add(DB), { message: 'token "reader" only reads' });
  t.deepEqual(await clientWith(reader).list(), { tenants: [] });
  await access('revoke', 'reader', '--token');
  await t.throwsAsync(clientWith(reader).list(), { message: /unknown or revoked/ });
  await t.throwsAsync(new AllocatorClient(api, { token: admin }).list(), { message: /self-signed; name it with --ca/ });

  const status = () =>
    qshare(['status', '--api', api, '--ca', file('tls.crt'), '--token-file', file('token', `\ufeff${admin}\r\n`)]);
  t.regex((await status()).stderr, /other users can read/);
  chmodSync(file('token'), 0o600);
  t.is((await status()).status, 0);
  file('access.json', '{');
  await client.add(DB);
  await until('that is logged', () => /keys and tokens stay as they were/.test(log()));
  t.regex(log(), /refused GET \/v1\/status from 127.0.0.1: this needs a token/);
  for (const secret of [admin, reader, readFileSync(file('allocator.key'), 'utf8').trim().slice(-64)])
    t.false(log().includes(secret));
});

test('nothing listens or is sent beyond loopback without credentials', async (t) => {
  for (const [flags, message] of [
    [['--api', '0.0.0.0:0'], /give --access, --tls-cert/],
    [['--agents', 'tcp://0.0.0.0:0'], /give --key and --access/],
  ]) {
    await t.throwsAsync(startAllocator(t, FABRIC, { flags }), { message });
  }
  const { status, stderr } = await qshare(['agent', '--metrics', '0.0.0.0:0', '--state-dir', scratch(t)('state')]);
  t.is(status, 2);
  t.regex(stderr, /to serve metrics beyond loopback/);
  await t.throwsAsync(new AllocatorClient('allocator.invalid:1', { token: 'x' }).list(), {
    message: /not sent in the clear/,
  });
});
