// The DSCPs that QShare takes, by the switches that a fabric has.
import test from 'ava';
import { DEFAULT_DSCPS } from '../../dist/model/dscp.js';
import { fabricOf, racksFile } from '../support/fabrics.js';

const fifoFile = (more = {}, device = {}) => racksFile([2, 2], { device: { driver: 'fifo', ...device }, ...more });

function marksOf(file) {
  const { all, dedicated, unreserved, shared, excess, control } = fabricOf(file).dscps;
  return [...new Set([...all, ...dedicated, unreserved, shared, excess, control])];
}

test("with only fifo switches, no mark is above 7, and every DSCP of a host's stays", (t) => {
  t.deepEqual(marksOf(fifoFile()), [6, 7]);
  const { kept, unreserved, shared } = fabricOf(fifoFile()).dscps;
  t.is(kept.length, 64);
  t.not(unreserved, shared);
});

test('a stored fabric, which has the default pool written out, gets the same', (t) => {
  t.deepEqual(marksOf(fifoFile({ dscpPool: DEFAULT_DSCPS.join() })), [6, 7]);
});

test("fifo switches keep to the operator's pool, and away from reserved values", (t) => {
  t.deepEqual(marksOf(fifoFile({ dscpPool: '9-15' })), [9, 10]);
  t.deepEqual(marksOf(fifoFile({ dscpPool: '1-63' })), [6, 7]);
  t.deepEqual(marksOf(fifoFile({}, { reservedDscps: [6] })), [1, 7]);
});

test('one switch with classes gives each role a DSCP of its own', (t) => {
  const file = fifoFile();
  file.switches.tor2.driver = 'static';
  t.like(fabricOf(file).dscps, { excess: 59, unreserved: 61, shared: 63, control: 48, kept: [] });
});
