/** Lets in the peers whose keys are enrolled, each only under its own name. */
import { timingSafeEqual } from 'node:crypto';
import { Reply } from 'zeromq';
import type { Access } from '../system/security/access.js';
import { routingIdOf, z85Of, type KeyPair } from '../system/security/keys.js';

const ZAP_ENDPOINT = 'inproc://zeromq.zap.01';

export class Gate {
  readonly #zap = new Reply({ linger: 0 });
  /** Routing ids, by name and key. */
  readonly #ids = new Map<string, string>();
  #enrolled: { of?: Access['keys']; all: Set<string> } = { all: new Set() };

  constructor(
    private readonly own: KeyPair,
    private readonly access: Access,
  ) {}

  get socketOptions() {
    return {
      curveServer: true,
      curveSecretKey: z85Of(this.own.secretKey),
      zapDomain: 'qshare',
      zapEnforceDomain: true,
    };
  }

  /** Call this before any socket is bound: CURVE with no handler accepts every key. */
  async open(onRefusal: (reason: string) => void): Promise<void> {
    await this.#zap.bind(ZAP_ENDPOINT);
    const answer = async () => {
      for await (const [, request = '', , address, , mechanism, credential] of this.#zap) {
        const key = String(mechanism) === 'CURVE' ? credential?.toString('hex') : undefined;
        const known = key !== undefined && this.#isEnrolled(key);
        if (!known) onRefusal(`refused a connection from ${String(address)}: key ${key ?? '(none)'} is not enrolled`);
        await this.#zap.send(['1.0', request, known ? '200' : '400', '', '', '']);
      }
    };
    answer().catch(() => undefined); // closed
  }

  close(): void {
    this.#zap.close();
  }

  #isEnrolled(key: string): boolean {
    const { keys } = this.access;
    if (this.#enrolled.of !== keys) this.#enrolled = { of: keys, all: new Set(keys.values()) };
    return this.#enrolled.all.has(key);
  }

  /** Undefined if the name has no key, as from the moment that it is revoked. */
  idOf(name: string): string | undefined {
    const key = this.access.keys.get(name);
    if (!key) return undefined;
    try {
      const id = this.#ids.get(name + key) ?? routingIdOf(name, this.own, key);
      this.#ids.set(name + key, id);
      return id;
    } catch {
      return undefined; // not a point that a secret key can have
    }
  }

  /** Why a message with this routing id is not from `name`. */
  objection(name: string, id: Buffer): string | undefined {
    const expected = Buffer.from(this.idOf(name) ?? '');
    if (!expected.length) return 'no key is enrolled for it';
    return id.length === expected.length && timingSafeEqual(id, expected)
      ? undefined
      : 'it has not proved that it has its key';
  }
}
