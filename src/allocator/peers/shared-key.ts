/**
 * The secret behind what many hosts hold alike: the feedback key of those on rosters, and the token of probes. It is
 * replaced when a key that could have fetched it is no longer enrolled for its host.
 */
import { randomBytes } from 'node:crypto';
import { hostsAndGatewaysOf, type Fabric } from '../../model/fabric.js';
import type { Store } from '../store/store.js';

/** By the name of a host or a switch. It is another map after each change. */
export type EnrolledKeys = ReadonlyMap<string, string>;

/** Enough of a public key to tell it from any other. */
const HOLDER_DIGITS = 32;

const newSecret = () => randomBytes(32).toString('hex');

export class SharedKey {
  secret: string;
  #holders: string[];
  #reviewed: EnrolledKeys | undefined;

  constructor(
    private readonly fabric: Fabric,
    private readonly store: Store,
  ) {
    const { secret, holders } = store.contents.sharedKey ?? { secret: newSecret(), holders: [] };
    this.secret = secret;
    this.#holders = holders;
    store.stage({ sharedKey: { secret, holders } });
  }

  /** Call it before any host is answered. Returns whether the secret has been replaced. */
  review(enrolled: EnrolledKeys | undefined): boolean {
    if (enrolled === this.#reviewed) return false;
    this.#reviewed = enrolled;
    const holders = new Set(
      hostsAndGatewaysOf(this.fabric).flatMap(({ name }) => enrolled?.get(name)?.slice(0, HOLDER_DIGITS) ?? []),
    );
    const isRevoked = this.#holders.some((holder) => !holders.has(holder));
    if (isRevoked) this.secret = newSecret();
    this.#holders = [...holders];
    this.store.stage({ sharedKey: { secret: this.secret, holders: this.#holders } });
    return isRevoked;
  }
}
