// On a host: VMs that have guarantees of their own.
import test from 'ava';
import { readFileSync } from 'node:fs';
import { recall, remember } from '../../dist/agent/memory.js';
import { ownGuaranteeOf, withAttachment } from '../../dist/agent/vm-guarantees.js';
import { scratch } from '../support/cli.js';

const { state } = JSON.parse(readFileSync('test/fixtures/agent-1.json', 'utf8'));
const PRIMARY = { name: 'primary', guaranteeBps: 500e6 };
Object.assign(state.tenants[0], { namedVms: [PRIMARY] });
const attach = (memory, name, tenant, vm) => ({ state, attachments: withAttachment(memory, name, { tenant, vm }) });
const vmNamesOf = ({ attachments }) => [...attachments].flatMap(([name, { vm }]) => (vm ? [[name, vm]] : []));
const NOTHING = { state, attachments: new Map() };

test('the interface that is attached by a VM’s name gets its guarantee, after a restart too', (t) => {
  const folder = scratch(t)('');
  remember(folder, attach(attach(NOTHING, 'vnet0', 'db', 'primary'), 'vnet1', 'db'));
  const memory = recall(folder);
  const [own, usual] = ['vnet0', 'vnet1'].map((label) => ownGuaranteeOf(memory, { tenant: 'db', label }));
  t.deepEqual([own, usual], [PRIMARY, undefined]);
});

test('a name goes to one interface, and only if the tenant has it here', (t) => {
  const memory = attach(NOTHING, 'vnet0', 'db', 'primary');
  t.throws(() => attach(memory, 'vnet1', 'db', 'primary'), { message: /vnet0 is already attached as "primary"/ });
  t.throws(() => attach(memory, 'vnet1', 'db', 'replica'), { message: /no VM called "replica"/ });
  t.deepEqual(vmNamesOf(attach(memory, 'vnet0', 'db')), []);
  const detached = { ...memory, attachments: new Map() };
  t.deepEqual(vmNamesOf(attach(detached, 'vnet1', 'db', 'primary')), [['vnet1', 'primary']]);
});
