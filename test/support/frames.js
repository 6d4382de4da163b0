// Builds Ethernet frames, and reads them back, without any of QShare's code.

const be16 = (value) => Buffer.of(value >> 8, value & 255);

export function checksum(bytes) {
  let sum = 0;
  for (let i = 0; i < bytes.length; i += 2) sum += bytes.readUInt16BE(i);
  while (sum >> 16) sum = (sum & 0xffff) + (sum >> 16);
  return ~sum & 0xffff;
}

export const SOURCE_MAC = '02:00:00:00:00:01';

export function ethernet(type, payload, link = {}) {
  const { vlans = [], broadcast = false, toMac = '02:00:00:00:00:02', fromMac = SOURCE_MAC } = link;
  const addresses = Buffer.from(`${broadcast ? 'ffffffffffff' : toMac}${fromMac}`.replaceAll(':', ''), 'hex');
  return Buffer.concat([addresses, ...vlans.flatMap((tag) => [be16(tag), be16(7)]), be16(type), payload]);
}

/** `length` is of the IP packet. Its last byte is `mark`, to know it again. */
export function ipv4({
  dscp = 0,
  ecn = 0,
  length = 100,
  protocol = 17,
  fragment = 0,
  port = 9,
  mark = 0,
  from = '10.9.0.1',
  to = '10.9.0.2',
  ...link
} = {}) {
  const packet = Buffer.alloc(length);
  packet.set([0x45, (dscp << 2) | ecn, ...be16(length), 0, 1, ...be16(fragment), 64, protocol]);
  packet.set(`${from}.${to}`.split('.').map(Number), 12);
  packet.writeUInt16BE(checksum(packet.subarray(0, 20)), 10);
  packet.set([...be16(port), 0, 9, ...be16(length - 20)], 20);
  if (protocol === 6) packet.set([0x50, 0x10], 32);
  packet[length - 1] = mark;
  return ethernet(0x0800, packet, link);
}

export function ipv6({ dscp = 0, ecn = 0, length = 100, protocol = 17, port = 9, mark = 0, ...link } = {}) {
  const packet = Buffer.alloc(length);
  packet.writeUInt32BE(6 * 2 ** 28 + (((dscp << 2) | ecn) << 20) + 0xabcde);
  packet.set([...be16(length - 40), protocol, 255, 0xfd], 4);
  packet.set([1, 0xfd], 23);
  packet.set([2, ...be16(port), 0, 9, ...be16(length - 40)], 39);
  packet[length - 1] = mark;
  return ethernet(0x86dd, packet, link);
}

/** As a guest writes a frame to its tap. With `mss`, it is TCP over IPv4 for the host to split. */
export function virtio(
  frame,
  { mss = 0, flags = mss ? 1 : 0, type = mss ? 1 : 0, start = 34, offset = 16, headers = 54 } = {},
) {
  return Buffer.concat([
    Buffer.of(flags, type),
    Buffer.from(Uint16Array.of(mss ? headers : 0, mss, start, offset).buffer),
    frame,
  ]);
}

export function decode(frame) {
  let offset = 14;
  while ([0x8100, 0x88a8].includes(frame.readUInt16BE(offset - 2))) offset += 4;
  const type = frame.readUInt16BE(offset - 2);
  const ip = frame.subarray(offset);
  const common = { frame, type, mark: frame.at(-1) };
  if (type === 0x86dd) {
    const word = ip.readUInt32BE(0);
    return {
      ...common,
      dscp: (word >> 22) & 63,
      ecn: (word >> 20) & 3,
      protocol: ip[6],
      sound: ip[0] >> 4 === 6,
      payload: ip.subarray(40),
    };
  }
  if (type !== 0x0800) return common;
  const sound = checksum(ip.subarray(0, 20)) === 0;
  return {
    ...common,
    dscp: ip[1] >> 2,
    ecn: ip[1] & 3,
    protocol: ip[9],
    sound,
    source: ip.subarray(12, 16).join('.'),
    payload: ip.subarray(20),
  };
}
