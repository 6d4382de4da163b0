/** The keys with which hosts sign their feedback and their probes. */
import { createHmac, randomBytes } from 'node:crypto';
import { hostsAndGatewaysOf, type Fabric, type Host } from '../../model/fabric.js';
import type { Store } from '../store/store.js';

/** By the name of a host or a switch. Each change makes a new map. */
type EnrolledKeys = ReadonlyMap<string, string>;

export interface Enrolment {
  /** Hosts prove who they are. Each then gets a key for each of its peers, so that it cannot pose as another. */
  authenticated?: boolean;
  enrolledKeys?: () => EnrolledKeys | undefined;
}

/** Enough of a public key to tell it from any other. */
const HOLDER_DIGITS = 32;

const newSecret = () => randomBytes(32).toString('hex');

const derive = (key: string, ...identities: string[]) =>
  createHmac('sha256', key).update(identities.sort().join(' ')).digest('hex').slice(0, 32);

export class Secrets {
  readonly #secret: string;
  /** Behind what many hosts hold alike: the feedback key of the hosts on rosters, and the token of probes. */
  #shared: { secret: string; holders: string[] };
  #reviewed: EnrolledKeys | undefined;

  constructor(
    private readonly fabric: Fabric,
    private readonly store: Pick<Store, 'contents' | 'stage'>,
    private readonly enrolment: Enrolment,
  ) {
    this.#secret = store.contents.secret ?? newSecret();
    this.#shared = store.contents.sharedKey ?? { secret: newSecret(), holders: [] };
    store.stage({ secret: this.#secret, sharedKey: this.#shared });
    this.review();
  }

  /**
   * Replaces the shared secret if a key that could have fetched it is no longer enrolled for its host, and returns whether
   * it did. Call this before a host that connects is answered.
   */
  review(): boolean {
    const enrolled = this.enrolment.enrolledKeys?.();
    if (enrolled === this.#reviewed) return false;
    this.#reviewed = enrolled;
    const holders = new Set(
      hostsAndGatewaysOf(this.fabric).flatMap(({ name }) => enrolled?.get(name)?.slice(0, HOLDER_DIGITS) ?? []),
    );
    const isRevoked = this.#shared.holders.some((holder) => !holders.has(holder));
    this.#shared = { secret: isRevoked ? newSecret() : this.#shared.secret, holders: [...holders] };
    this.store.stage({ sharedKey: this.#shared });
    return isRevoked;
  }

  keyBetween(host: Host, peer: Host): string | undefined {
    return this.enrolment.authenticated ? this.#keyOf(host, peer) : undefined;
  }

  /** `key` is for the peers with which the host has none of their own. Only a host that has such peers `sharesKey`. */
  keysOf(host: Host, sharesKey: boolean) {
    const probeToken = derive(this.#shared.secret).slice(0, 16);
    if (!this.enrolment.authenticated) return { key: this.#secret, probeToken };
    return { key: sharesKey ? derive(this.#shared.secret, '*') : this.#keyOf(host), probeToken };
  }

  /** It depends on the hosts' enrolled keys, so that a machine that is replaced loses its keys for feedback too. */
  #keyOf(...hosts: Host[]): string {
    const enrolled = this.enrolment.enrolledKeys?.();
    return derive(this.#secret, ...hosts.map(({ name }) => `${name}:${enrolled?.get(name) ?? ''}`));
  }
}
