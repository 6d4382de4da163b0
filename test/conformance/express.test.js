// Small flows that go as those of a virtual VM.
import test from 'ava';
import { encodePolicy, FIRST_VIRTUAL, Role, Scope } from '../../dist/agent/datapath/steering.js';
import { decode, ipv4 } from '../support/frames.js';
import { POLICY, STEERING, TENANT } from '../support/module.js';
import { datapath, setTenant, through } from '../support/one-host.js';
import { ifindexOf } from '../support/sandbox.js';

const SITE = { name: 'site', dscp: 9 };
const VIRTUAL = FIRST_VIRTUAL + 7;
const ROUTER = '02:00:00:00:00:02';

const WAYS = {
  "a VM's to the outside": {
    device: 'in1',
    role: { scope: Scope.host, role: Role.routerMac },
    isGateway: false,
  },
  'those that a gateway brings in': { device: 'in2', role: { scope: Scope.inbound, role: VIRTUAL }, isGateway: true },
};

for (const [title, { device, role, isGateway }] of Object.entries(WAYS)) {
  test(`small flows go express within an allowance, and stay behind once they have found none: ${title}`, async (t) => {
    const dscpsOf = async (frames) => (await through(device, frames)).map((frame) => decode(frame).dscp);
    await setTenant({ ...SITE, express: { bps: 1000, burstBytes: 4000 } });
    await datapath.setVm({ ifindex: VIRTUAL, tenant: SITE.name, label: 'virtual' });
    const steering = { ...STEERING, outside: VIRTUAL };
    await datapath.setVm({ ifindex: ifindexOf('vm1'), tenant: TENANT.name, label: 'vm1', steering });
    await datapath.setPolicy(encodePolicy({ ...POLICY, isGateway }));
    await datapath.setAddresses([{ address: ROUTER, ...role }]);

    const [full, short] = [1500, 100].map((length) => ipv4({ length, protocol: 6 }));
    const other = ipv4({ protocol: 6, port: 1000 });
    const [express, ordinary] = [POLICY.controlDscp, SITE.dscp];
    t.deepEqual((await dscpsOf([full, full, full, short, other])).sort(), [
      express,
      express,
      express,
      ordinary,
      ordinary,
    ]);
  });
}
