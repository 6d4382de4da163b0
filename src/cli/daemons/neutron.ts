import { readFile } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../model/errors.js';
import { chooseCloud, cloudsSchema } from '../../openstack/cloud.js';
import { Neutron } from '../../openstack/neutron.js';
import { Reconciler, type Round } from '../../openstack/reconciler.js';
import { readDocument } from '../../system/documents.js';
import { createLogger, type Logger } from '../../system/log.js';
import { clientOf } from '../connection.js';
import { print } from '../render/output.js';
import { readSettings, restartable, runDaemon } from './daemon.js';
import { neutronSchema } from './settings.js';

interface Flags {
  config?: string;
  once?: boolean;
  dryRun?: boolean;
  json?: boolean;
}

async function open(flags: Flags, signal: AbortSignal) {
  const settings = await readSettings(neutronSchema, flags);
  const { clouds = '/etc/openstack/clouds.yaml', outsideShare = 1, pageSize = 500, interval = 10_000 } = settings;
  const { value: cloud } = await readDocument(clouds, cloudsSchema, (file) => chooseCloud(file, settings.cloud));
  const ca = cloud.cacert && (await readFile(resolve(dirname(clouds), cloud.cacert), 'utf8'));
  const neutron = new Neutron(cloud, { ca, pageSize, signal });
  const reconciler = new Reconciler(neutron, clientOf(settings), { outsideShare, dryRun: flags.dryRun });
  return { reconciler, intervalMs: interval, logLevel: settings.logLevel ?? 'info' };
}

const describeChange = ({ project, change, interfaces }: Round['changes'][number]) =>
  change === 'removed' ? `removed ${project}` : `${change} ${project}: ${interfaces} of its ports have a rule`;

/** A problem is logged when it begins. */
async function repeat(reconciler: Reconciler, intervalMs: number, signal: AbortSignal, log: Logger): Promise<void> {
  let known: string[] = [];
  for (;;) {
    const { changes, problems } = await reconciler.run().catch((error: unknown) => ({
      changes: [],
      problems: [`${messageOf(error)}; every guarantee stays as it is`],
    }));
    if (signal.aborted) return;
    for (const change of changes) log.info(describeChange(change));
    for (const problem of problems) if (!known.includes(problem)) log.warn(problem);
    if (known.length && !problems.length) log.info("the tenants match Neutron's rules again");
    known = problems;
    if (await sleep(intervalMs, false, { signal }).catch(() => true)) return;
  }
}

export async function neutron(flags: Flags): Promise<void> {
  if (flags.once ?? flags.dryRun) {
    const round = await (await open(flags, new AbortController().signal)).reconciler.run();
    const lead = flags.dryRun ? 'would have ' : '';
    print(flags, round, ({ ports, changes, problems }) =>
      [`Read ${ports} ports.`, ...changes.map((change) => lead + describeChange(change)), ...problems].join('\n'),
    );
    if (round.problems.length) process.exitCode = 1;
    return;
  }
  const log = createLogger('neutron', 'info');
  const prepare = async () => {
    const stopping = new AbortController();
    const { reconciler, intervalMs, logLevel } = await open(flags, stopping.signal);
    log.level = logLevel;
    return () => {
      const running = repeat(reconciler, intervalMs, stopping.signal, log);
      log.info('started');
      return Promise.resolve(() => {
        stopping.abort();
        return running;
      });
    };
  };
  await runDaemon(restartable(prepare, log), log);
}
