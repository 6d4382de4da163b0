/** The allocator has a ROUTER socket. Each agent has a DEALER, whose routing id is its host's name. */
import { Dealer, Router } from 'zeromq';
import * as z from 'zod';
import { codeOf, messageOf } from '../model/errors.js';
import { validate } from '../model/validate.js';
import type { Logger } from '../system/log.js';
import { Serial } from '../system/serial.js';
import { PROTOCOL_VERSION, toAgentSchema, toAllocatorSchema, type Report, type ToAgent } from './messages.js';

export const DEFAULT_ENDPOINT = 'tcp://127.0.0.1:7471';

/** Sends never wait: whoever missed a message is sent the whole state again. */
const OPTIONS = { linger: 0, sendTimeout: 0, maxMessageSize: 2 << 20, tcpKeepalive: 1, tcpKeepaliveIdle: 30 };

const versionSchema = z.object({ version: z.literal(PROTOCOL_VERSION) });

const encode = (message: object) => JSON.stringify({ version: PROTOCOL_VERSION, ...message });

function decode<S extends z.ZodType>(schema: S, frame: Buffer): z.output<S> {
  const message: unknown = JSON.parse(frame.toString());
  validate(versionSchema, message);
  return validate(schema, message);
}

class Channel<S extends Dealer | Router> {
  readonly #sends = new Serial();

  protected constructor(
    protected readonly socket: S,
    protected readonly log: Logger,
  ) {}

  close(): void {
    this.socket.close();
  }

  protected post(frames: string[]): void {
    this.#sends
      .run(() => this.socket.send(frames))
      .catch((error: unknown) => {
        if (codeOf(error) !== 'EAGAIN' && !this.socket.closed) this.log.warn(`cannot send: ${messageOf(error)}`);
      });
  }

  protected async receive(handle: (frames: Buffer[]) => void): Promise<void> {
    for await (const frames of this.socket) {
      try {
        handle(frames);
      } catch (error) {
        this.log.warn(`ignored a message: ${messageOf(error)}`);
      }
    }
  }
}

export class AllocatorChannel extends Channel<Router> {
  static async listenOn(endpoint: string, log: Logger): Promise<AllocatorChannel> {
    const socket = new Router({ ...OPTIONS, handover: true, backlog: 4096, ipv6: endpoint.includes('[') });
    await socket.bind(endpoint).catch((error: unknown) => {
      socket.close();
      throw new Error(`cannot listen for agents on ${endpoint}: ${messageOf(error)}`);
    });
    return new AllocatorChannel(socket, log);
  }

  get endpoint(): string {
    return this.socket.lastEndpoint ?? '';
  }

  send(host: string, message: ToAgent): void {
    this.post([host, encode(message)]);
  }

  /** `report` is undefined when the agent has just connected. */
  listen(handle: (host: string, report: Report | undefined) => void): void {
    void this.receive(([host, frame]) =>
      handle(String(host), frame?.length ? decode(toAllocatorSchema, frame) : undefined),
    );
  }
}

export class AgentChannel extends Channel<Dealer> {
  static connect(endpoint: string, host: string, log: Logger): AgentChannel {
    // `immediate` drops reports while the allocator is away. `probeRouter` announces each new connection.
    const socket = new Dealer({
      ...OPTIONS,
      routingId: host,
      immediate: true,
      probeRouter: true,
      reconnectMaxInterval: 1000,
      ipv6: endpoint.includes('['),
    });
    try {
      socket.connect(endpoint);
    } catch (error) {
      socket.close();
      throw new Error(`cannot connect to the allocator at ${endpoint}: ${messageOf(error)}`, { cause: error });
    }
    return new AgentChannel(socket, log);
  }

  send(report: Report): void {
    this.post([encode({ type: 'report', ...report })]);
  }

  listen(handle: (message: ToAgent) => void): void {
    void this.receive(([frame]) => handle(decode(toAgentSchema, frame ?? Buffer.alloc(0))));
  }
}
