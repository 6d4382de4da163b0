/** The allocator has a ROUTER socket. Each agent has a DEALER for each allocator, whose routing id has its name. */
import { lookup } from 'node:dns/promises';
import { Dealer, Router } from 'zeromq';
import * as z from 'zod';
import { codeOf, messageOf, quote } from '../model/errors.js';
import { validate } from '../model/input/validate.js';
import { sparingly, type Logger } from '../system/log.js';
import { RateLimit } from '../system/rate-limit.js';
import { routingIdOf, z85Of, type KeyPair } from '../system/security/keys.js';
import { Serial } from '../system/serial.js';
import { pauseIfDue } from '../system/time.js';
import type { Gate } from './gate.js';
import { toAllocatorSchema, type ToAgent, type ToAllocator } from './messages.js';
import { checkRevision, OtherRevision, REVISION } from './revision.js';
import type { ToSwitch } from './switch-messages.js';

const MAX_MESSAGE_BYTES = 2 << 20;
/** The most that one peer may send. */
const MESSAGES_PER_SECOND = 200;
const BURST_MESSAGES = 1000;
const RETRY_MS = 1000;

/** Sends never wait: whoever missed a message is sent the whole state again. */
const OPTIONS = { linger: 0, sendTimeout: 0, tcpKeepalive: 1, tcpKeepaliveIdle: 30 };

const versionSchema = z.object({ version: z.int() });

function decode<S extends z.ZodType>(schema: S, frame: Buffer, sender: string): z.output<S> {
  const message: unknown = JSON.parse(frame.toString());
  checkRevision(sender, validate(versionSchema, message).version);
  return validate(schema, message);
}

class Channel<S extends Dealer | Router> {
  readonly #sends = new Serial();
  /** Since when one message has waited behind another. */
  #behindSinceMs: number | undefined;

  constructor(
    readonly socket: S,
    protected readonly warn: (message: string) => void,
  ) {}

  /** The longest that the message in hand may have waited to be read. */
  get backlogMs(): number {
    return this.#behindSinceMs === undefined ? 0 : performance.now() - this.#behindSinceMs;
  }

  close(): void {
    this.socket.close();
  }

  post(envelope: string[], message: object): void {
    const frames = [...envelope, JSON.stringify({ version: REVISION, ...message })];
    this.#sends
      .run(() => this.socket.send(frames))
      .catch((error: unknown) => {
        if (codeOf(error) !== 'EAGAIN' && !this.socket.closed) this.warn(`cannot send: ${messageOf(error)}`);
      });
  }

  async receive(handle: (frames: Buffer[]) => void): Promise<void> {
    for await (const frames of this.socket) {
      this.#behindSinceMs ??= performance.now();
      try {
        handle(frames);
      } catch (error) {
        this.warn(`ignored a message: ${messageOf(error)}`);
      }
      if (this.socket.closed || !this.socket.readable) this.#behindSinceMs = undefined;
      // ZeroMQ hands over hundreds of waiting messages before it lets the event loop run.
      await pauseIfDue();
    }
  }
}

export class AllocatorChannel extends Channel<Router> {
  readonly #limit = new RateLimit(MESSAGES_PER_SECOND, BURST_MESSAGES);
  readonly #heard = new Set<string>();
  #gate: Gate | undefined;

  static async listenOn(endpoint: string, log: Logger, gate?: Gate): Promise<AllocatorChannel> {
    const warn = sparingly(log);
    await gate?.open(warn);
    // ZeroMQ cuts off a peer that sends more than its limit, and says nothing. So its limit is above the stated one.
    const limits = { maxMessageSize: 2 * MAX_MESSAGE_BYTES, backlog: 4096, receiveHighWaterMark: 100 };
    const socket = new Router({
      ...OPTIONS,
      ...limits,
      ...gate?.socketOptions,
      handover: true,
      // With "*" it listens on both families, where the kernel has both.
      ipv6: /[[*]/.test(endpoint),
    });
    socket.events.on('handshake:error:protocol', () =>
      warn("refused a connection that does not use the allocator's key, or is not an agent"),
    );
    socket.events.on('disconnect', () =>
      warn(`a connection closed: its peer left, was refused, or sent over ${limits.maxMessageSize >> 20} MiB at once`),
    );
    await socket.bind(endpoint).catch((error: unknown) => {
      socket.close();
      throw new Error(`cannot listen for agents on ${endpoint}: ${messageOf(error)}`);
    });
    const channel = new AllocatorChannel(socket, warn);
    channel.#gate = gate;
    return channel;
  }

  get endpoint(): string {
    return this.socket.lastEndpoint ?? '';
  }

  override close(): void {
    super.close();
    this.#gate?.close();
  }

  /** Nothing goes to a peer whose greeting has yet to be read, since the answer to that would repeat it. */
  send(name: string, message: ToAgent | ToSwitch): void {
    if (!this.#heard.has(name)) return;
    const id = this.#gate ? this.#gate.idOf(name) : name;
    if (id) this.post([id], message);
  }

  /** `message` is undefined when the peer has just connected. */
  listen(handle: (name: string, message: ToAllocator | OtherRevision | undefined) => void): void {
    void this.receive(([id = Buffer.alloc(0), frame]) => {
      const [name = ''] = String(id).split(':');
      const objection = this.#gate?.objection(name, id);
      const refuse = (reason: string) => this.warn(`refused a message from ${quote(name)}: ${reason}`);
      if (objection) return refuse(objection);
      if (!this.#limit.admits(name)) return refuse(`it sends more than ${MESSAGES_PER_SECOND} a second`);
      if ((frame?.length ?? 0) > MAX_MESSAGE_BYTES) return refuse(`it is larger than ${MAX_MESSAGE_BYTES >> 20} MiB`);
      this.#heard.add(name);
      try {
        handle(name, frame?.length ? decode(toAllocatorSchema, frame, `the agent on ${name}`) : undefined);
      } catch (error) {
        if (!(error instanceof OtherRevision)) throw error;
        handle(name, error);
      }
    });
  }
}

export interface Contact {
  name: string;
  /** Every allocator that may lead. */
  endpoints: string[];
  credentials?: { own: KeyPair; allocatorKey: string } | undefined;
}

/** ZeroMQ looks for IPv6 addresses only when told to, and then prefers them, though the allocator may listen on IPv4 alone. */
function followFamily(socket: Dealer, endpoint: string, warn: (message: string) => void): void {
  const [, name] = /^tcp:\/\/([\w.-]*[a-z][\w.-]*):\d+$/i.exec(endpoint) ?? [];
  if (!name) return;
  let lastProblem: string | undefined;
  let isLooking = false;
  const look = async () => {
    const addresses = await lookup(name, { all: true });
    const needsIpv6 = addresses.every(({ family }) => family === 6);
    lastProblem = undefined;
    if (socket.closed || socket.ipv6 === needsIpv6) return;
    socket.disconnect(endpoint);
    socket.ipv6 = needsIpv6;
    socket.connect(endpoint);
  };
  socket.events.on('connect:retry', () => {
    if (isLooking) return;
    isLooking = true;
    look()
      .catch((error: unknown) => {
        if (messageOf(error) !== lastProblem) warn(`cannot find the allocator at ${endpoint}: ${messageOf(error)}`);
        lastProblem = messageOf(error);
      })
      .finally(() => (isLooking = false));
  });
}

function dial({ name, credentials }: Contact, endpoint: string, warn: (message: string) => void): Dealer {
  const curve = credentials && {
    routingId: routingIdOf(name, credentials.own, credentials.allocatorKey),
    curveServerKey: z85Of(credentials.allocatorKey),
    curvePublicKey: z85Of(credentials.own.publicKey),
    curveSecretKey: z85Of(credentials.own.secretKey),
  };
  // `immediate` drops reports while the allocator is away. `probeRouter` announces each new connection.
  const socket = new Dealer({
    ...OPTIONS,
    maxMessageSize: 8 * MAX_MESSAGE_BYTES,
    routingId: name,
    ...curve,
    immediate: true,
    probeRouter: true,
    reconnectMaxInterval: RETRY_MS,
    tcpMaxRetransmitTimeout: 10_000,
    ipv6: endpoint.includes('['),
  });
  // After a refusal ZeroMQ never tries again, and the key may be enrolled at any moment.
  let retry: NodeJS.Timeout | undefined;
  const redial = (reason: string) => () => {
    warn(`the allocator at ${endpoint} ${reason}`);
    retry ??= setTimeout(() => {
      retry = undefined;
      if (socket.closed) return;
      socket.disconnect(endpoint);
      socket.connect(endpoint);
    }, RETRY_MS).unref();
  };
  socket.events.on(
    'handshake:error:auth',
    redial(`has not enrolled this key; run "qshare keys enrol ${name} ${credentials?.own.publicKey ?? ''}" there`),
  );
  socket.events.on('handshake:error:protocol', redial('does not agree on using keys; check --key on both'));
  socket.events.on('handshake:error:other', () =>
    warn(`the allocator at ${endpoint} hung up during the handshake; check --key and --allocator-key`),
  );
  followFamily(socket, endpoint, warn);
  try {
    socket.connect(endpoint);
  } catch (error) {
    socket.close();
    throw new Error(`cannot connect to the allocator at ${endpoint}: ${messageOf(error)}`, { cause: error });
  }
  return socket;
}

/** An agent speaks to every allocator, and only the leader answers. */
export class AgentChannel {
  /** Set while an allocator that is connected speaks another revision. */
  otherRevision: OtherRevision | undefined;
  readonly #channels: Channel<Dealer>[];
  readonly #open = new Set<Dealer>();

  constructor(contact: Contact, log: Logger) {
    const warn = sparingly(log);
    this.#channels = contact.endpoints.map((endpoint) => new Channel(dial(contact, endpoint, warn), warn));
    for (const { socket } of this.#channels) {
      socket.events.on('handshake', () => this.#open.add(socket));
      socket.events.on('disconnect', () => {
        this.#open.delete(socket);
        this.otherRevision = undefined;
      });
    }
  }

  /** Whether any allocator is connected, be it the leader or not. */
  get connected(): boolean {
    return this.#open.size > 0;
  }

  send(message: ToAllocator): void {
    for (const channel of this.#channels) channel.post([], message);
  }

  listen<S extends z.ZodType>(schema: S, handle: (message: z.output<S>) => void): void {
    for (const channel of this.#channels) {
      void channel.receive(([frame]) => {
        try {
          handle(decode(schema, frame ?? Buffer.alloc(0), 'the allocator'));
          this.otherRevision = undefined;
        } catch (error) {
          if (error instanceof OtherRevision) this.otherRevision = error;
          throw error;
        }
      });
    }
  }

  close(): void {
    for (const channel of this.#channels) channel.close();
  }
}
