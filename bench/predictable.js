// Ten tenants are each owed 9.4% of the core link, and all want more.
import { predictable } from './support/scenarios.js';
import { compare, schemeChart, schemeTable, SPEED_BPS, tenTenants } from './support/testbed.js';

/** Ten busy tenants fill a CPU of one instruction a nanosecond, and then some fall short of their guarantees. */
export const sandbox = { steady: true, instructionsPerNs: 3 };

export default async function measure(options) {
  const tenants = tenTenants();
  const schemes = await compare(options, { tenants }, (lab, random) => predictable(lab, tenants, random));
  return { speed: SPEED_BPS, schemes };
}

export const describe = ({ schemes }) =>
  schemeTable(schemes, { guarantee: 'WORST TENANT, % OF GUARANTEE', use: 'CORE LINK, %' });

export const plots = ({ schemes }) => ({
  shares: schemeChart(
    'Predictable demand',
    { label: '%' },
    { 'Worst tenant, of its guarantee': [schemes, 'guarantee'], 'Core link in use': [schemes, 'use'] },
  ),
});
