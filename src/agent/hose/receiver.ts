/** The receiving side: divides each shared VM's inbound hose among the pairs that other hosts ask about. */
import type { Note } from '../../protocol/feedback.js';
import type { PairCount } from '../datapath/lanes.js';
import { partition } from './partition.js';
import type { HoseTerms } from './terms.js';

const ASK_LIFE_MS = 250;

interface Claim {
  host: string;
  wantBps: number;
  untilMs: number;
}

export class Receiver {
  /** By tenant, and then by pair. */
  readonly #claims = new Map<string, Map<number, Claim>>();

  get isAsked(): boolean {
    return this.#claims.size > 0;
  }

  isClaimed(pair: number): boolean {
    return [...this.#claims.values()].some((claims) => claims.has(pair));
  }

  /** Returns whether any of them is new. */
  hear(host: string, asks: Note['asks'], atMs: number, slackMs = 0): boolean {
    const isNews = asks.some(([tenant, pair]) => !this.#claims.get(tenant)?.has(pair));
    for (const [tenant, pair, wantBps] of asks) {
      this.#claims.set(
        tenant,
        (this.#claims.get(tenant) ?? new Map<number, Claim>()).set(pair, {
          host,
          wantBps,
          untilMs: atMs + ASK_LIFE_MS + slackMs,
        }),
      );
    }
    return isNews;
  }

  /** By host. Every host that asked is in it, so that one whose pairs are not here can tell that from silence. */
  answer(
    vms: { terms: Pick<HoseTerms, 'tenant' | 'inBps' | 'excessDscp'>; receiving: PairCount[] }[],
    extraMarks: number,
    nowMs: number,
  ): Map<string, Note['grants']> {
    const answers = new Map<string, Note['grants']>();
    for (const [tenant, claims] of this.#claims) {
      for (const [pair, { host, untilMs }] of claims) {
        if (nowMs > untilMs) claims.delete(pair);
        else if (!answers.has(host)) answers.set(host, []);
      }
      if (!claims.size) this.#claims.delete(tenant);
    }
    for (const { terms, receiving } of vms) {
      const claimed = receiving.flatMap((count) => {
        const claim = this.#claims.get(terms.tenant)?.get(count.id);
        return claim ? [{ count, claim }] : [];
      });
      const shares = partition(
        terms.inBps,
        claimed.map(({ claim }) => claim.wantBps),
      );
      claimed.forEach(({ count: { id, packets, marks }, claim }, i) => {
        answers
          .get(claim.host)
          ?.push([terms.tenant, id, Math.round(shares[i] ?? 0), packets, marks + (terms.excessDscp ? 0 : extraMarks)]);
      });
    }
    return answers;
  }
}
