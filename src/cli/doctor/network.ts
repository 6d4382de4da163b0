/** The uplink, and the interfaces of VMs. */
import { readFile } from 'node:fs/promises';
import type { VmList } from '../../agent/listing.js';
import { messageOf } from '../../model/errors.js';
import { formatRate } from '../../model/rate.js';
import { run } from '../../system/programs.js';
import { fail, ok, warn, type Finding } from './finding.js';

type Uplink = NonNullable<VmList['uplink']>;

async function checkQdisc(name: string): Promise<Finding> {
  const qdiscs = JSON.parse(await run('tc', ['-json', 'qdisc', 'show', 'dev', name])) as {
    kind: string;
    handle: string;
    root?: boolean;
  }[];
  const root = qdiscs.find((qdisc) => qdisc.root);
  if (root?.handle === '5153:') return ok('qdisc', `${name} has QShare's`);
  const foreign = qdiscs.find(({ kind, handle }) => handle !== '0:' && !['clsact', 'ingress'].includes(kind));
  if (!foreign) return ok('qdisc', `${name} has its default, which the agent replaces only to enforce`);
  return fail(
    'qdisc',
    `${name} has a ${foreign.kind} qdisc that QShare did not make`,
    `tc qdisc del dev ${name} root, or set replaceQdisc: true`,
  );
}

async function checkSpeed({ name, speed }: Uplink): Promise<Finding> {
  const actual = 1e6 * Number(await readFile(`/sys/class/net/${name}/speed`, 'utf8').catch(() => -1));
  if (!(actual > 0)) return ok('link speed', `${name} does not say, so the fabric's ${formatRate(speed)} is taken`);
  const detail = `${name} runs at ${formatRate(actual)}, and the fabric says ${formatRate(speed)}`;
  if (actual < speed)
    return fail(
      'link speed',
      detail,
      'check the cable and the bond, or correct the fabric file and run "qshare fabric reload"',
    );
  return actual > speed
    ? warn('link speed', detail, 'raise its speed in the fabric file, or the rest goes unused')
    : ok('link speed', formatRate(speed));
}

export async function checkUplink(uplink: Uplink): Promise<Finding[]> {
  try {
    return [await checkQdisc(uplink.name), await checkSpeed(uplink)];
  } catch (error) {
    return [fail('uplink', messageOf(error), "give the host's link its real interface in the fabric file")];
  }
}

/** Without an agent, no tap is managed. */
export async function checkTaps(list: VmList | undefined): Promise<Finding> {
  const listTaps = async () =>
    (JSON.parse(await run('ip', ['-json', 'link', 'show', 'type', 'tun'])) as { ifname?: string }[]).flatMap(
      ({ ifname }) => ifname ?? [],
    );
  const taps = list?.unmanaged ?? (await listTaps().catch(() => []));
  if (!taps.length) return ok('taps', 'none is unmanaged');
  return warn(
    'taps',
    `of no tenant, and so best effort: ${taps.join(' ')}`,
    'name the tenant in the domain\'s metadata, or run "qshare vm attach"',
  );
}
