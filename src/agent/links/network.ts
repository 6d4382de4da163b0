/** The host's interfaces and addresses. They are read again only after they have been forgotten. */
import { listInterfaces, type NetworkInterface } from '../datapath/netlink/route.js';
import { SurroundingsWatch, type Surroundings } from '../steering/surroundings.js';

/** How long a router has to answer ARP. */
const RESOLVING_MS = 100;

export class HostNetwork {
  /** As of the last pass. */
  interfaces: NetworkInterface[] = [];
  readonly #watch = new SurroundingsWatch();
  #freshInterfaces: Promise<NetworkInterface[]> | undefined;
  #freshSurroundings: { uplinks: string; reading: Promise<Surroundings> } | undefined;

  /** `onChange` is called when a router may have answered. */
  constructor(private readonly onChange: () => void) {}

  forget(): void {
    this.#freshInterfaces = this.#freshSurroundings = undefined;
  }

  forgetInterfaces(): void {
    this.#freshInterfaces = undefined;
  }

  forgetSurroundings(): void {
    this.#freshSurroundings = undefined;
  }

  async readInterfaces(): Promise<void> {
    this.interfaces = await (this.#freshInterfaces ??= listInterfaces());
  }

  surroundingsOf(links: number[]): Promise<Surroundings> {
    const uplinks = links.join();
    if (this.#freshSurroundings?.uplinks === uplinks) return this.#freshSurroundings.reading;
    const reading = this.#watch.read(links, this.interfaces).finally(() => {
      if (this.#watch.isResolving) setTimeout(this.onChange, RESOLVING_MS).unref();
    });
    this.#freshSurroundings = { uplinks, reading };
    return reading;
  }
}
