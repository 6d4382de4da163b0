// docs/troubleshooting.md keeps in step with the source.
import { readFileSync } from 'node:fs';
import test from 'ava';
import { JOIN_PORT } from '../../dist/cli/setup/invitation.js';
import { DEFAULT_API, DEFAULT_ENDPOINT } from '../../dist/protocol/defaults.js';
import { DEFAULT_FEEDBACK_PORT } from '../../dist/protocol/feedback.js';
import { PROBLEMS } from '../../dist/protocol/problems/problem.js';

const page = readFileSync('docs/troubleshooting.md', 'utf8');

test('the page has one row for each code, with the promise that it voids', (t) => {
  const rows = [...page.matchAll(/^\| `([\w-]+)` +\| `(\w+)` +\| \w[^|]+\| \w[^|]+\|$/gm)];
  t.deepEqual(
    rows.map(([, code, voids]) => `${code} ${voids}`).sort(),
    Object.entries(PROBLEMS)
      .map(([code, { voids }]) => `${code} ${voids}`)
      .sort(),
  );
});

test('its table and its firewall rules have the ports that the daemons use by default', (t) => {
  const [api, agents] = [DEFAULT_API, DEFAULT_ENDPOINT].map((address) => address.split(':').at(-1));
  const [feedback, probes] = [DEFAULT_FEEDBACK_PORT, DEFAULT_FEEDBACK_PORT + 1];
  for (const port of [`TCP ${api}`, `TCP ${agents}`, `UDP ${feedback}`, `UDP ${probes}`, `TCP ${JOIN_PORT}`])
    t.true(page.includes(`| ${port} |`), port);
  t.true(page.includes(`-p tcp -dport ${agents},${JOIN_PORT} `));
  t.true(page.includes(`-p udp -dport ${feedback}:${probes} `));
});
