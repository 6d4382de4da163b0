import test from 'ava';
import fc from 'fast-check';
import { bytesOfIp, canonicalIp, ipOfBytes, maskOf, parsePrefix, prefixHas } from '../../dist/model/ip.js';

test('an address has one spelling, whether it comes as text or as bytes', (t) => {
  const byte = fc.constantFrom(0, 0, 0, 0, 1, 0x10, 0xff);
  const ofLength = (length) => fc.array(byte, { minLength: length, maxLength: length });
  fc.assert(
    fc.property(fc.oneof(ofLength(4), ofLength(16)), (bytes) => {
      const ip = ipOfBytes(Uint8Array.from(bytes));
      t.is(canonicalIp(ip), ip);
      t.deepEqual(bytesOfIp(ip), bytes);
    }),
    { seed: 1, numRuns: 500 },
  );
  t.is(parsePrefix('::192.0.2.1'), '::c000:201/128');
  t.is(parsePrefix('::FFFF:192.0.2.1/120'), '::ffff:c000:200/120');
});

test('a prefix has the addresses and the longer prefixes of its own family that its mask allows', (t) => {
  t.is(parsePrefix(' 192.0.2.77 / 26'), '192.0.2.64/26');
  t.deepEqual(maskOf('192.0.2.64/26'), [255, 255, 255, 192]);
  for (const inner of ['192.0.2.64', '192.0.2.127', '192.0.2.96/27']) t.true(prefixHas('192.0.2.64/26', inner));
  for (const inner of ['192.0.2.128', '192.0.2.64/25', '::ffff:c000:240']) t.false(prefixHas('192.0.2.64/26', inner));
  t.true(prefixHas('fc00::/6', 'fe80::1'));
  t.false(prefixHas('::/0', '192.0.2.1'));
});
