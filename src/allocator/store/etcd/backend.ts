/**
 * allocator/store/etcd/ lets several allocators share one store, and elect a leader.
 *
 * etcd as a store. Calls block while a worker thread makes them, so the allocator has one way of storing, and not two.
 */
import { once } from 'node:events';
import { join } from 'node:path';
import { MessageChannel, receiveMessageOnPort, Worker } from 'node:worker_threads';
import { messageOf } from '../../../model/errors.js';
import { atOnce, type Work } from '../../../model/work.js';
import { PACKAGE_ROOT } from '../../../system/files.js';
import { SLICE_MS } from '../../../system/time.js';
import type { Backend } from '../backend.js';
import type { EtcdSettings } from './cluster.js';
import type { Standing } from './election.js';
import type { Answer, Call, News, Setup } from './worker.js';

const WORKER_PATH = join(PACKAGE_ROOT, 'dist/allocator/store/etcd/worker.js');
/** The worker has deadlines of its own, and far shorter. */
const STUCK_MS = 300_000;
const BEAT_MS = 500;

export interface EtcdBackend extends Backend {
  /** Only a leader can commit. `listener` hears the standing again and again. */
  campaign(listener: (standing: Standing) => void): void;
  onWarning(listener: (warning: string) => void): void;
  resign(): void;
}

export async function openEtcd(settings: EtcdSettings, api?: string): Promise<EtcdBackend> {
  const { port1: calls, port2 } = new MessageChannel();
  const answered = new Int32Array(new SharedArrayBuffer(4));
  const beats = new Int32Array(new SharedArrayBuffer(4));
  const beating = setInterval(() => Atomics.add(beats, 0, 1), BEAT_MS).unref();
  const workerData: Setup = { settings, api, calls: port2, answered, beats };
  const worker = new Worker(WORKER_PATH, { workerData, transferList: [port2] });
  await once(worker, 'message').catch((error: unknown) => {
    throw new Error(`cannot use etcd: ${messageOf(error)}`, { cause: error });
  });

  function* calling(request: Call): Work<Answer> {
    Atomics.compareExchange(answered, 0, 1, 0);
    calls.postMessage(request);
    for (let waitedMs = 0; Atomics.wait(answered, 0, 0, SLICE_MS) === 'timed-out'; waitedMs += SLICE_MS) {
      // A late answer would be taken for that of the next call.
      if (waitedMs > STUCK_MS) process.abort();
      yield;
    }
    const answer = (receiveMessageOnPort(calls)?.message ?? {
      error: 'the thread that speaks to etcd has died',
    }) as Answer;
    if (answer.error !== undefined) throw new Error(answer.error);
    return answer;
  }

  const call = (request: Call) => atOnce(calling(request));

  return {
    place: `etcd, under ${settings.prefix}`,
    read: () => call({ name: 'read' }).records ?? new Map<string, string>(),
    commit: (entries) => void call({ name: 'commit', entries }),
    *committing(entries) {
      yield* calling({ name: 'commit', entries });
    },
    campaign(listener) {
      worker.on('message', (news: News) => 'standing' in news && listener(news.standing));
      call({ name: 'campaign' });
    },
    onWarning: (listener) => void worker.on('message', (news: News) => 'warning' in news && listener(news.warning)),
    resign: () => void call({ name: 'resign' }),
    async close() {
      clearInterval(beating);
      worker.removeAllListeners('message');
      call({ name: 'retire' });
      await worker.terminate();
    },
  };
}
