/** How HTB must be tuned to share a link by weight, on a switch port or on a host's uplink. */

export const FRAME_BYTES = 1514;
export const GSO_BYTES = 65_536;

export const bytesIn = (bps: number, ms: number) => Math.ceil((bps * ms) / 8000);

/** Credit for a timer that fires late, as in the module: the time of 1 MiB, but between 1 and 20 ms. */
export const shaperBurstMs = (bps: number) => Math.max(1, Math.min(20, ((1 << 20) * 8000) / bps));

/** What a port with a stated buffer may send at once: two GSO packets with their segments' headers, or half of a small buffer. */
export const portBurstBytes = (bufferBytes: number) => Math.min(136 << 10, Math.floor(bufferBytes / 2));

/**
 * HTB lends by quantum, and its default quanta would share spare bandwidth evenly. A quantum under one packet counts
 * as one packet, and a very large one makes the others wait. Returns a function from a weight to its quantum.
 */
export function quantaOf(weights: number[], packetBytes: number): (weight: number) => number {
  const bytesPerWeight = Math.min(packetBytes / Math.min(...weights), (32 * packetBytes) / Math.max(...weights));
  return (weight) => Math.max(FRAME_BYTES, Math.min(32 * packetBytes, Math.round(weight * bytesPerWeight)));
}
