/** Traffic between two machines of a lab, measured at iperf3's receiver. */
import { spawn, type ChildProcessByStdio } from 'node:child_process';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { statusOf, withSystemPath } from '../system/programs.js';

export interface Endpoint {
  netns: string;
  ip: string;
  ip6?: string;
}

export interface FlowOptions {
  from: Endpoint;
  to: Endpoint;
  /** The longest that the flow may run. */
  seconds: number;
  streams?: number;
  /** Makes the flow UDP, at this rate of payload. */
  udpBps?: number;
  /** The most that TCP offers, for links that nothing shapes. */
  tcpBps?: number;
  /** What the sender writes in its packets. */
  dscp?: number;
  ipv6?: boolean;
  congestion?: string;
  mtu?: number;
  sampleSeconds?: number;
  /** Where the receiver listens, for traffic that a service must match. */
  port?: number | undefined;
  /** The first stream's port, which settles the path that it hashes to. Further streams take the next ports. */
  sourcePort?: number;
}

/** Times are on the clock of `performance.now()`. Rates are of Ethernet frames, like every rate in QShare. */
export interface Sample {
  fromMs: number;
  toMs: number;
  bps: number;
}

const UDP_PAYLOAD = 1400;
let nextPort = 5201;

/** Frame bytes per payload byte. TCP's header is 32 bytes, with timestamps. */
function framing({ udpBps, ipv6, mtu = 1500 }: FlowOptions): number {
  const ip = ipv6 ? 40 : 20;
  return udpBps ? (UDP_PAYLOAD + 8 + ip + 14) / UDP_PAYLOAD : (mtu + 14) / (mtu - ip - 32);
}

export class Flow {
  readonly samples: Sample[] = [];
  /** When the receiver began to count. */
  startedMs = Infinity;
  /** The receiver has seen the connection through to its end. */
  hasEnded = false;
  readonly #children: ChildProcessByStdio<null, Readable, Readable>[] = [];
  readonly #port: string;
  #stopped = false;

  private constructor(private readonly options: FlowOptions) {
    this.#port = String(options.port ?? nextPort++);
  }

  /** Starts the receiver, so that `send` has less to wait for. */
  static async listen(options: FlowOptions): Promise<Flow> {
    const flow = new Flow(options);
    const reporting = ['--forceflush', '--format', 'k', '--interval', String(options.sampleSeconds ?? 0.5)];
    const server = flow.#iperf(options.to, ['--server', '--one-off', ...reporting]);
    await new Promise<void>((resolve, reject) => {
      flow.#finish(server).then(() => reject(new Error('iperf3 ended before it listened')), reject);
      createInterface(server.stdout).on('line', (line) =>
        line.startsWith('Server listening') ? resolve() : flow.#read(line),
      );
    });
    return flow;
  }

  /** Resolves when the time is up, or at `stop`. */
  send(): Promise<void> {
    const { from, to, seconds, streams = 1, udpBps, tcpBps = 0, dscp = 0, ipv6, congestion = 'cubic' } = this.options;
    const client = this.#iperf(from, [
      ...['--client', (ipv6 ? to.ip6 : to.ip) ?? '', '--tos', String(dscp << 2)],
      ...['--time', String(seconds), '--parallel', String(streams), '--interval', '0'],
      ...(this.options.sourcePort ? ['--cport', String(this.options.sourcePort)] : []),
      ...(udpBps
        ? ['--udp', '--bitrate', String(udpBps), '--length', String(UDP_PAYLOAD)]
        : ['--congestion', congestion, '--bitrate', String(tcpBps)]),
    ]);
    client.stdout.resume();
    return this.#finish(client);
  }

  stop(): void {
    this.#stopped = true;
    for (const child of this.#children) child.kill('SIGKILL');
  }

  /** The mean over the samples that lie between two moments, or NaN if there is none. */
  meanBps(fromMs: number, toMs = Infinity): number {
    const inside = this.samples.filter((sample) => sample.fromMs >= fromMs && sample.toMs <= toMs);
    const total = (of: (sample: Sample) => number) =>
      inside.reduce((sum, sample) => sum + of(sample) * (sample.toMs - sample.fromMs), 0);
    return total(({ bps }) => bps) / total(() => 1);
  }

  #iperf({ netns }: Endpoint, args: string[]) {
    const child = spawn('ip', ['netns', 'exec', netns, 'iperf3', '--port', this.#port, ...args], {
      env: withSystemPath(),
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    this.#children.push(child);
    return child;
  }

  async #finish(child: ChildProcessByStdio<null, Readable, Readable>): Promise<void> {
    const [status, errors] = await Promise.all([statusOf(child), text(child.stderr)]);
    if (status !== 0 && !this.#stopped) throw new Error(errors.trim() || `iperf3 ended with status ${status}`);
  }

  #read(line: string): void {
    if (line.endsWith('receiver')) this.hasEnded = true;
    if (line.includes(' connected to ')) this.startedMs = performance.now();
    const [, stream, from, to, kbps] = /^\[ *(\w+)\] +([\d.]+)-([\d.]+) +sec .* ([\d.]+) Kbits\/sec/.exec(line) ?? [];
    if (!stream || (stream === 'SUM') !== (this.options.streams ?? 1) > 1 || /sender|receiver/.test(line)) return;
    const at = (seconds: string | undefined) => this.startedMs + 1000 * Number(seconds);
    this.samples.push({ fromMs: at(from), toMs: at(to), bps: 1000 * Number(kbps) * framing(this.options) });
  }
}
