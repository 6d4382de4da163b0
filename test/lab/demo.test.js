import test from 'ava';
import { qshare } from '../support/cli.js';

test('the demo shows lending, guarantees, and what happens without them', async (t) => {
  const { status, stdout, stderr } = await qshare(['demo', '--json']);
  t.is(status, 0, stderr);
  const { speed, with: played, without } = JSON.parse(stdout);
  const [aAlone, together, bAlone] = played.map(({ tenants }) => tenants);
  t.true(aAlone[0].rate > 0.8 * speed && bAlone[1].rate > 0.8 * speed, stdout);
  t.true(
    together.every(({ rate, guarantee }) => rate > 0.9 * guarantee),
    stdout,
  );
  t.true(
    without[1].tenants.some(({ rate, guarantee }) => rate < 0.7 * guarantee),
    stdout,
  );

  const [open, openWithout] = [played[3], without.at(-1)];
  const promised = ({ tenants }) => tenants.filter(({ name }) => name !== 'noisy');
  t.deepEqual(
    promised(open).map(({ name }) => name),
    ['web', 'storage'],
  );
  t.true(
    promised(open).every(({ rate, guarantee }) => rate > 0.9 * guarantee),
    stdout,
  );
  t.true(
    promised(openWithout).some(({ rate, guarantee }) => rate < 0.7 * guarantee),
    stdout,
  );
  t.true(open.heartbeat.medianMs < openWithout.heartbeat.medianMs / 4, stdout);
});
