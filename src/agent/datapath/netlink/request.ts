/**
 * agent/datapath/netlink/ builds Netlink requests, sends them through the addon, and reads the answers.
 */
import { getSystemErrorMap } from 'node:util';
import { addon } from './addon.js';
import { align, Attributes, zeroes } from './attributes.js';

export const Protocol = { route: 0, generic: 16 } as const;
export const Flag = { request: 0x1, ack: 0x4, replace: 0x100, exclusive: 0x200, dump: 0x300, create: 0x400 } as const;

const HEADER_LENGTH = 16;
const NLMSG_ERROR = 2;
const NLMSG_DONE = 3;
const NLM_F_DUMP_INTR = 0x10;
const NLMSGERR_ATTR_MSG = 1;
const TIMEOUT_MS = 10_000;
const DUMP_TRIES = 10;

class NetlinkError extends Error {
  readonly code: string;

  /** `reason` is the extended ack, where the kernel gave one. */
  constructor(
    operation: string,
    readonly errno: number,
    readonly reason: string,
  ) {
    const [code, text] = getSystemErrorMap().get(errno) ?? [`errno ${-errno}`, 'refused'];
    super(`cannot ${operation}: ${reason || text} (${code})`);
    this.code = code;
  }
}

interface Request {
  /** Completes "cannot …" in an error. */
  operation: string;
  protocol: number;
  type: number;
  flags: number;
  payload: Buffer[];
}

/** Undefined for a dump that a change interrupted, and that may have missed something. */
function payloadsOf(operation: string, replies: Buffer): Buffer[] | undefined {
  const payloads: Buffer[] = [];
  let interrupted = false;
  for (let offset = 0; offset < replies.length; offset += align(replies.readUInt32LE(offset))) {
    const type = replies.readUInt16LE(offset + 4);
    const payload = replies.subarray(offset + HEADER_LENGTH, offset + replies.readUInt32LE(offset));
    interrupted ||= (replies.readUInt16LE(offset + 6) & NLM_F_DUMP_INTR) !== 0;
    if (type !== NLMSG_ERROR && type !== NLMSG_DONE) {
      payloads.push(payload);
    } else if (payload.readInt32LE(0) < 0) {
      const ack = new Attributes(payload.subarray(type === NLMSG_ERROR ? 4 + HEADER_LENGTH : 4));
      throw new NetlinkError(operation, payload.readInt32LE(0), ack.string(NLMSGERR_ATTR_MSG));
    }
  }
  return interrupted ? undefined : payloads;
}

/** Resolves with the payload of each reply. */
export async function request({ operation, protocol, type, flags, payload }: Request): Promise<Buffer[]> {
  const message = Buffer.concat([zeroes(HEADER_LENGTH), ...payload]);
  message.writeUInt32LE(message.length, 0);
  message.writeUInt16LE(type, 4);
  message.writeUInt16LE(flags | Flag.request | Flag.ack, 6);
  for (let tries = 0; tries < DUMP_TRIES; tries++) {
    const payloads = payloadsOf(operation, await addon().request(protocol, message, TIMEOUT_MS));
    if (payloads) return payloads;
  }
  throw new Error(`cannot ${operation}: the list changed during each of ${DUMP_TRIES} readings`);
}
