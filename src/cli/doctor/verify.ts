/** `qshare verify`. */
import { setTimeout as sleep } from 'node:timers/promises';
import { splitList } from '../../model/input/fields.js';
import { formatRate } from '../../model/rate.js';
import type { Verification } from '../../protocol/api/verification.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { paint, print, printable, say, sections, table } from '../render/output.js';

const POLL_MS = 300;
/** Time to read what the verification will do, and to press Ctrl-C. */
const NOTICE_MS = 3000;

function planOf({ plan: { paths, loads, loadMs, longestLoadMs, mostRate, seconds } }: Verification): string {
  return (
    `this will fill ${paths} paths and overload ${loads - paths} switch ports, one at a time, each for ${loadMs} ms and at up to ${formatRate(mostRate, 3)}. ` +
    `That takes about ${seconds} s. One that does not pass is repeated, for up to ${longestLoadMs} ms. Tenants on those links can lose their guarantees meanwhile, and their traffic can spoil the result.`
  );
}

function describe({ paths, findings, untested, load, ok }: Verification): string {
  const rows = paths.map(({ from, to, dscp = '', classes = '', speed, stated }) => [
    from,
    to,
    dscp,
    ...(load ? [classes, speed === undefined ? '' : `${formatRate(speed, 3)} of ${formatRate(stated)}`] : []),
  ]);
  return sections(
    table(['FROM', 'TO', 'DSCP', ...(load ? ['CLASSES', 'SPEED'] : [])], rows),
    ...findings.map(({ problem, fix }) => `${paint('red', printable(problem))}\n  ${printable(fix)}`),
    untested.join('\n'),
    ok && paint('green', 'It found nothing wrong.'),
  );
}

export async function verify(flags: ApiFlags & { load?: boolean; hosts?: string; dryRun?: boolean }): Promise<void> {
  const client = clientOf(flags);
  const request = { load: flags.load ?? false, hosts: flags.hosts === undefined ? undefined : splitList(flags.hosts) };
  const planned = await client.verify({ ...request, dryRun: true });
  const notice = request.load ? planOf(planned) : `this will send a few probes on each of ${planned.plan.paths} paths.`;
  if (flags.dryRun) return print(flags, planned, () => notice);
  if (request.load) say(notice);
  if (request.load && process.stderr.isTTY) await sleep(NOTICE_MS);

  let result = await client.verify(request);
  while (result.state === 'running') {
    await sleep(POLL_MS);
    result = await client.verification();
  }
  print(flags, result, describe);
  if (!result.ok) process.exitCode = 1;
}
