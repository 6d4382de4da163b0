import test from 'ava';
import { parseDocument } from '../../dist/model/input/document.js';
import { InputError } from '../../dist/model/errors.js';
import { fabricSchema } from '../../dist/model/fabric-schema.js';
import { buildFabric } from '../../dist/model/fabric.js';
import { checkTenants, tenantsSchema } from '../../dist/model/tenant.js';

const FABRIC = `hosts:
  h1: {slots: 10}
  h2: {slots: 10}
switches:
  tor1: {driver: linux, queues: 7}
links:
  - {ends: ["h1:eth0", "tor1:swp1"], speed: 1Gbit}
  - {ends: ["h2:eth0", "tor1:swp2"], speed: 1Gbit}
`;

const fabricIn = (content) => parseDocument('f.yaml', Buffer.from(content), fabricSchema, buildFabric).value;
const tenantsIn = (content) =>
  parseDocument('t.yaml', Buffer.from(content), tenantsSchema, ({ tenants }) => checkTenants(fabricIn(FABRIC), tenants))
    .value;

test('a file as people save it reads like a clean one', (t) => {
  const crlf = FABRIC.replaceAll('\n', '\r\n');
  for (const content of [
    crlf,
    `\ufeff${FABRIC}`,
    `---\n${FABRIC}...\n`,
    Buffer.from(`\ufeff${crlf}`, 'utf16le'),
    Buffer.from(`\ufeff${FABRIC}`, 'utf16le').swap16(),
    Buffer.from(`# café\n${FABRIC}`, 'latin1'),
    FABRIC.replace('hosts', 'Hosts').replace('linux', 'LINUX').replaceAll('speed', 'SPEED'),
    FABRIC.replaceAll('1Gbit', '1\u00a0Gbit'),
    FABRIC.replace('h1: {', 'h1: &size {').replace('h2: {slots: 10}', 'h2: {<<: *size}'),
    FABRIC.replace('h1: {', 'h1: &size {').replace('h2: {slots: 10}', 'h2: {<<: [*size, {slots: 3}]}'),
  ]) {
    t.deepEqual(fabricIn(content).spec, fabricIn(FABRIC).spec);
  }
  t.throws(() => fabricIn(Buffer.from(crlf, 'utf16le')), { message: /:1: .* UTF-16 with a byte order mark/ });
});

test('names that YAML would take for something else stay names', (t) => {
  const names = ['007', 'no', 'null', '1e3', 'constructor'];
  const file = `tenants:\n${names.map((name) => `  - {name: ${name}, vms: 1, guarantee: 1M}\n`).join('')}`;
  t.deepEqual(
    tenantsIn(file).map(({ name }) => name),
    names,
  );
});

test('a bad fabric gets its name, line and cause', (t) => {
  for (const [from, to, message] of [
    ['queues', 'qeues', /^f.yaml:5: unknown key "qeues"/],
    ['h2: {slots: 10}', 'h2: {slots: many}', /^f.yaml:3: hosts.h2.slots: must be a whole number/],
    ['h2: {slots: 10}', 'h1: {slots: 10}', /^f.yaml:3: "h1" appears twice/],
    ['swp2"], speed: 1Gbit', 'swp2"], speed: 100', /^f.yaml:8: links\[1\].speed: "100" needs a unit/],
    ['swp2"], speed: 1Gbit', 'swp2"]', /^f.yaml:8: links\[1\].speed: is missing/],
    ['tor1:swp2', 'tor1:swp1', /^f.yaml:8: port tor1:swp1 is used twice/],
    ['tor1:swp2', 'tor9:swp2', /^f.yaml:8: "tor9" is not among/],
    ['h2: {slots: 10}', 'h2: {slots: 10, bond: eth0}', /^f.yaml:8: eth0 is the bond of h2; list a link for each/],
    ['hosts:', 'paths: every\nhosts:', /^f.yaml:1: paths: /],
    ['switches:', '  h3: {slots: 1}\nswitches:', /^f.yaml:4: host h3 has no link/],
    ['hosts:', 'version: 2\nhosts:', /^f.yaml:1: .*reads version 1/],
    ['hosts:', 'dscpPool: 0-9\nhosts:', /^f.yaml:1: .*not a DSCP from 1 to 63/],
    ['h2: {slots: 10}', 'h2: {slots: 10', /^f.yaml:\d: is not valid YAML/],
  ]) {
    t.throws(() => fabricIn(FABRIC.replace(from, to)), { instanceOf: InputError, message }, to);
  }
  const apart = FABRIC.replace('links:', '  tor2: {}\nlinks:').replace('tor1:swp2', 'tor2:swp1');
  t.throws(() => fabricIn(apart), { message: /^f.yaml:3: the fabric is disconnected/ });
});

test('a bad tenant gets its line and cause', (t) => {
  for (const [tenant, message] of [
    ['{name: a, vms: 2, guarantee: 1M}', /appears twice/],
    ['{name: b, vms: 0, guarantee: 1M}', /vms: must be a whole number/],
    ['{name: b, vms: 1.5, guarantee: 1M}', /vms: must be a whole number/],
    ['{name: b, vms: 2, guarantee: -1Mbit}', /guarantee: "-1Mbit" is not a rate/],
    ['{name: "b c", vms: 2, guarantee: 1M}', /is not a name/],
    ['{name: b, vms: 2, guarantee: 1M, hosts: {h9: 2}}', /"h9", which is not a host/],
    ['{name: b, vms: 2, guarantee: 1M, hosts: {h1: 1}}', /add up to 1/],
    ['{name: b, vms: 2, guarantee: 1M, survivability: 0.5, hosts: {h1: 2}}', /survivability allows 1/],
  ]) {
    const error = t.throws(() => tenantsIn(`tenants:\n- {name: a, vms: 2, guarantee: 1M}\n- ${tenant}`), { message });
    t.regex(error.message, /^t.yaml:3: /);
  }
});

test('input past a limit is refused', (t) => {
  t.throws(() => fabricIn('#'.repeat((8 << 20) + 1)), { message: /larger than 8 MiB/ });
  t.throws(() => fabricIn(`hosts: ${'['.repeat(100_000)}`), { message: /nested more than 32 deep/ });
  const bomb = Array.from({ length: 12 }, (_, i) => `&a${i + 1} [${Array(9).fill(`*a${i}`)}]`);
  t.throws(() => fabricIn(`links: [&a0 x, ${bomb}]`), { message: /more than 1000000 values/ });
  t.throws(() => fabricIn(Buffer.of(0x1f, 0x8b, 8, 0, 0, 0)), { message: /not text/ });
});
