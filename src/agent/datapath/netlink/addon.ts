/** The addon's types. It loads on first use, so commands that never touch the kernel run without it. */
import { createRequire } from 'node:module';
import { messageOf } from '../../../model/errors.js';
import { QS_PROBE_DSCP_SHIFT, QS_PROBE_PRIORITY } from '../../../model/kernel/constants.js';
import { PACKAGE_ROOT } from '../../../system/files.js';

export interface Subscription {
  close(): void;
}

export interface Datagram {
  data: Buffer;
  ip: string;
  port: number;
  dscp: number;
  /** Since 1970, by the kernel. */
  atMs: number;
}

/** The priority of a socket that sends control traffic with this DSCP. */
export const priorityOf = (dscp: number) => QS_PROBE_PRIORITY + (dscp << QS_PROBE_DSCP_SHIFT);

/** As native/udp/stamped_socket.h describes it. */
export interface StampedSocket {
  readonly port: number;
  send(data: Buffer, ip: string, port: number, priority: number): void;
  take(): Datagram[];
  count(keys: number[]): void;
  counts(): { tallies: { bytes: number; firstMs: number; lastMs: number }[]; drops: number };
  close(): void;
}

interface Load {
  from: string;
  to: string;
  port: number;
  durationMs: number;
  sockets: number;
  datagramBytes: number;
  streams: { key: number; priority: number; bytesPerMs: number }[];
}

interface Addon {
  StampedSocket: new (ip: string, port: number, onReadable: () => void) => StampedSocket;
  sendLoad(load: Load): Promise<number[]>;
  request(protocol: number, message: Buffer, timeoutMs: number): Promise<Buffer>;
  Subscription: new (protocol: number, groups: number[], types: number[], onChange: () => void) => Subscription;
}

let loaded: Addon | undefined;

export function addon(): Addon {
  try {
    return (loaded ??= createRequire(import.meta.url)(`${PACKAGE_ROOT}/build/Release/qshare.node`) as Addon);
  } catch (error) {
    const cause = messageOf(error).split('\n')[0] ?? '';
    const fix = `install g++, make and python3, then run "npm run install" in ${PACKAGE_ROOT}`;
    throw new Error(`the native addon is not built (${cause}); ${fix}`, { cause: error });
  }
}
