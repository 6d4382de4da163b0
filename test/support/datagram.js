import { ipv4 } from './frames.js';

/** A frame that carries the datagram. Other options are those of `build`. */
export function frameOf(datagram, { build = ipv4, toPort, ...options }) {
  const frame = build({ length: (build === ipv4 ? 28 : 48) + datagram.length, ...options });
  frame.writeUInt16BE(toPort, frame.length - datagram.length - 6);
  datagram.copy(frame, frame.length - datagram.length);
  return frame;
}
