/**
 * Clears QShare's DSCPs from what enters by an untrusted port, so that no switch further on believes them. This takes
 * nftables, which unlike tc can rewrite a DSCP on every kernel. A switch with no such port does not need it.
 */
import { createHash } from 'node:crypto';
import { codeOf, messageOf } from '../../model/errors.js';
import { attempt } from '../../system/programs.js';
import type { Device, SwitchState } from '../driver.js';
import { placeFlags, TIMEOUT_MS } from '../iproute.js';

const TABLE = 'netdev qshare';
/** Deleting a table that is not there is an error, and adding one that is there is not. */
export const SCRUBBER_REMOVAL = [`add table ${TABLE}`, `delete table ${TABLE}`];

/** A port's name has no quote or space. Each rule's comment lets a listing be checked without parsing it. */
function rulesOf({ ports, dscpPool, controlDscp }: SwitchState) {
  const dscps = `{ ${[...dscpPool, controlDscp].join(', ')} }`;
  const names = ports.filter(({ untrusted }) => untrusted).map(({ name }) => name);
  const mark = createHash('sha256').update(`${dscps} ${names.join()}`).digest('hex').slice(0, 16);
  const commands = names.flatMap((name, i) => [
    `add chain ${TABLE} port${i} { type filter hook ingress device "${name}" priority -500; }`,
    ...['ip', 'ip6'].map(
      (ip) => `add rule ${TABLE} port${i} ${ip} dscp ${dscps} counter ${ip} dscp set 0 comment "${mark}"`,
    ),
  ]);
  return { names, mark, commands };
}

/** For `nft -f`. It replaces whatever QShare had there. */
export const scrubbingOf = (state: SwitchState) => [
  ...SCRUBBER_REMOVAL,
  `add table ${TABLE}`,
  ...rulesOf(state).commands,
];

export class Scrubber {
  /** The mark of what was last written or found. Undefined when that must be looked into. */
  #mark: string | undefined;
  #checked: SwitchState | undefined;

  constructor(private readonly device: Device) {}

  /** Resolves with the ports that it changed. The same state again is checked. */
  async apply(state: SwitchState): Promise<string[]> {
    const { names, mark } = rulesOf(state);
    const isKnown = mark === this.#mark && (state !== this.#checked || !names.length);
    this.#checked = state;
    if (isKnown) return [];
    this.#mark = undefined;
    const commands = await this.preview(state);
    if (commands.length) await this.#write(commands);
    this.#mark = mark;
    return commands.length ? names : [];
  }

  async preview(state: SwitchState): Promise<string[]> {
    const { names, mark } = rulesOf(state);
    const listing = await this.#list();
    if (!names.length) return listing === undefined ? [] : SCRUBBER_REMOVAL;
    const isWhole =
      listing?.split(mark).length === 2 * names.length + 1 && names.every((name) => listing.includes(`"${name}"`));
    return isWhole ? [] : scrubbingOf(state);
  }

  async remove(): Promise<void> {
    this.#mark = undefined;
    if ((await this.#list()) !== undefined) await this.#write(SCRUBBER_REMOVAL);
  }

  async #list(): Promise<string | undefined> {
    const { status, stdout } = await this.#nft(['list', 'table', ...TABLE.split(' ')]);
    return status === 0 ? stdout : undefined;
  }

  async #write(commands: string[]): Promise<void> {
    const { status, stderr } = await this.#nft(['-f', '-'], `${commands.join('\n')}\n`);
    const cause = stderr.split('\n', 1)[0] ?? '';
    if (status !== 0)
      throw new Error(
        `the DSCPs from a gateway with no agent, or from a host that does not enforce, are not cleared, which takes nftables: ${cause}`,
      );
  }

  #nft(args: string[], input?: string) {
    const [, netns] = placeFlags(this.device);
    const [program, ...words] = netns ? (['ip', 'netns', 'exec', netns, 'nft'] as const) : (['nft'] as const);
    return attempt(program, [...words, ...args], { input, timeoutMs: TIMEOUT_MS }).catch((error: unknown) => {
      if (codeOf(error) !== 'ENOENT') throw error;
      return { status: 127, stdout: '', stderr: messageOf(error) };
    });
  }
}
