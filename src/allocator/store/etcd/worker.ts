/** The thread that speaks to etcd. It keeps the lease alive while the allocator's own thread runs, or waits for a write. */
import { parentPort, workerData, type MessagePort } from 'node:worker_threads';
import { messageOf } from '../../../model/errors.js';
import type { Entry } from '../backend.js';
import { Cluster, type EtcdSettings } from './cluster.js';
import { Compaction } from './compaction.js';
import { Election, type Standing } from './election.js';
import { Records } from './records.js';

export interface Setup {
  settings: EtcdSettings;
  api: string | undefined;
  calls: MessagePort;
  /** Set to 1 when an answer is waiting, and to -1 for good if the worker dies. */
  answered: Int32Array;
  /** The allocator's thread keeps adding to it. */
  beats: Int32Array;
}

export type Call = { name: 'read' | 'campaign' | 'resign' | 'retire' } | { name: 'commit'; entries: Entry[] };

/** What the worker says unasked. */
export type News = { standing: Standing } | { warning: string };

export interface Answer {
  records?: Map<string, string> | undefined;
  error?: string;
}

/** Longer than any work that the allocator does in one piece. */
const STALL_MS = 10_000;

const { settings, api, calls, answered, beats } = workerData as Setup;
const pulse = { beats: 0, seenMs: performance.now(), isWaitedFor: false };

function isStalled(): boolean {
  const count = Atomics.load(beats, 0);
  if (count !== pulse.beats || pulse.isWaitedFor) pulse.seenMs = performance.now();
  pulse.beats = count;
  return performance.now() - pulse.seenMs > STALL_MS;
}

const cluster = new Cluster(settings);
const tell = (news: News) => parentPort?.postMessage(news);
const election = new Election(
  cluster,
  new Compaction(cluster, settings, (warning) => tell({ warning })),
  settings.prefix,
  api,
  (standing) => tell({ standing }),
  isStalled,
);
const records = new Records(cluster, election, settings.prefix);

async function serve(call: Call): Promise<Answer> {
  if (call.name === 'read') return { records: await records.read() };
  if (call.name === 'commit') await records.commit(call.entries);
  else if (call.name === 'campaign') void election.campaign();
  else await election.resign(call.name === 'retire');
  return {};
}

calls.on('message', (call: Call) => {
  pulse.isWaitedFor = true;
  void serve(call)
    .catch((error: unknown) => ({ error: messageOf(error) }))
    .then((answer) => {
      pulse.isWaitedFor = false;
      calls.postMessage(answer);
      Atomics.store(answered, 0, 1);
      Atomics.notify(answered, 0);
    });
});
process.on('exit', () => {
  Atomics.store(answered, 0, -1);
  Atomics.notify(answered, 0);
});
parentPort?.postMessage('ready');
