/**
 * What each queue sends. An interval's mean cannot tell a queue that is starved from one that has bursts. So a queue
 * that is caught with a backlog and a low mean is watched closely: a sound one soon runs empty, or sends its share.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { GSO_BYTES } from '../../model/htb.js';
import { totalWeightOf, type Device, type PortMeasure, type QueueMeasure, type SwitchState } from '../driver.js';
import { BEST_EFFORT_CLASS, classOf, MAJOR } from './layout.js';
import { QdiscReader, type Qdisc } from './qdisc-reader.js';

const LOOKS = 12;
const LOOK_GAP_MS = 40;
const SUSPECT_SHARE = 0.9;

interface Reading {
  /** The counters were read between these two moments. */
  fromMs: number;
  toMs: number;
  /** By device and parent. */
  qdiscs: Map<string, Qdisc>;
}

function growth(before: Reading, after: Reading, key: string, counter: 'bytes' | 'drops'): number {
  const old = before.qdiscs.get(key);
  const now = after.qdiscs.get(key);
  if (!now) return 0;
  return now[counter] - (old?.handle === now.handle && old[counter] <= now[counter] ? old[counter] : 0);
}

export class QueueMeter {
  #last: Reading | undefined;

  readonly #reader: QdiscReader;

  constructor(device: Device) {
    this.#reader = new QdiscReader(device);
  }

  /** The first call is only a baseline. */
  async measure({ ports }: SwitchState): Promise<PortMeasure[]> {
    const before = this.#last;
    const now = await this.#read();
    this.#last = now;
    if (!before) return [];
    const bpsOf = (key: string) => Math.round((growth(before, now, key, 'bytes') * 8000) / (now.toMs - before.toMs));
    const countsOf = (key: string) => ({ sentBps: bpsOf(key), drops: growth(before, now, key, 'drops') });
    const suspects = new Map<string, QueueMeasure>();
    const measures = ports.map((port) => {
      const { name, speedBps, queues } = port;
      const total = totalWeightOf(port);
      const measured = queues.map(({ index, weight }) => {
        const key = `${name} ${MAJOR}:${classOf(index)}`;
        const queue = { index, ...countsOf(key) };
        const low = queue.sentBps < (SUSPECT_SHARE * speedBps * weight) / total;
        if (low && now.qdiscs.get(key)?.backlog) suspects.set(key, queue);
        return queue;
      });
      return {
        name,
        sentBps: bpsOf(`${name} root`),
        queues: measured,
        bestEffort: countsOf(`${name} ${MAJOR}:${BEST_EFFORT_CLASS}`),
      };
    });

    let last = now;
    for (let look = 0; look < LOOKS && suspects.size; look++) {
      await sleep(LOOK_GAP_MS);
      last = await this.#read();
      for (const key of suspects.keys()) {
        const { backlog, handle } = last.qdiscs.get(key) ?? {};
        if (!backlog || handle !== now.qdiscs.get(key)?.handle) suspects.delete(key);
      }
    }
    for (const [key, queue] of suspects) {
      const bytes = growth(now, last, key, 'bytes') + GSO_BYTES;
      queue.backloggedBps = Math.round((bytes * 8000) / (last.fromMs - now.toMs));
    }
    return measures;
  }

  async #read(): Promise<Reading> {
    const fromMs = performance.now();
    const qdiscs = await this.#reader.read();
    const entries = qdiscs.map((qdisc) => [`${qdisc.dev} ${qdisc.parent ?? 'root'}`, qdisc] as const);
    return { fromMs, toMs: performance.now(), qdiscs: new Map(entries) };
  }
}
