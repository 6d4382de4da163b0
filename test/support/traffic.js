// Writes scripts for traffic.c, and reads what it measured.
import { run } from '../../dist/system/programs.js';

const FOREVER_MS = 1e9;

/** A client is { group, at, from: [VM…], flows: [{ server, bytes, sleepMs }…] }. Without flows it never finishes. */
function clientLines(
  { at, from, flows = [{ bytes: 1e13 }], startMs = 0, stopMs = FOREVER_MS, paceBps = 0, port = 0, floodBps, sources },
  group,
) {
  const head = `${group} ${at.netns} ${at.ip}:${port} ${startMs} ${stopMs}`;
  if (floodBps) return [`flood ${head} ${floodBps} ${from[0].netns}`, ...(sources ? [`sources ${sources}`] : [])];
  return [
    `client ${head} ${paceBps}`,
    ...from.map(({ netns }) => `server ${netns}`),
    ...flows.map(({ server = 0, bytes, sleepMs = 0 }) => `flow ${server} ${bytes} ${sleepMs}`),
  ];
}

/** Plays for `seconds`, or until the group `until` has finished. Rates can be read to `binMs`. */
export async function play(clients, seconds, { until, congestion = 'cubic', binMs = 10 } = {}) {
  const groups = [...new Set(clients.map(({ group }) => group))];
  const script = [
    `congestion ${congestion}`,
    ...clients.flatMap((client) => clientLines(client, groups.indexOf(client.group))),
    `run ${seconds} ${groups.indexOf(until)} ${binMs}`,
  ];
  const output = await run('build/test/traffic', [], {
    input: `${script.join('\n')}\n`,
    timeoutMs: 1000 * (seconds + 120),
  });
  const rows = (kind) =>
    output.split('\n').flatMap((line) => (line.startsWith(kind) ? [line.split(' ').slice(1).map(Number)] : []));
  const [[endMs]] = rows('end');
  const bins = rows('bytes');
  // Frame bytes for each byte of payload, in full frames.
  const framing = groups.map((name) =>
    clients.find(({ group }) => group === name).floodBps ? 1514 / 1472 : 1514 / 1448,
  );
  const [segments, retransmitted] = [0, 1].map((i) => rows('tcp').reduce((sum, row) => sum + row[i], 0));
  return {
    endMs,
    /** Of the segments that TCP sent. */
    resent: retransmitted / segments,
    flows: rows('flow').map(([group, bytes, ms]) => ({ group: groups[group], bytes, ms })),
    /** The part of a group's floods that never arrived. */
    lost(name) {
      const sumOf = (kind) => rows(kind).reduce((sum, row) => sum + (groups[row[0]] === name ? row.at(-1) : 0), 0);
      return 1 - sumOf('bytes') / sumOf('flooded');
    },
    /** At the receivers, of one group or of all. */
    bps(name, fromMs = 0, toMs = binMs * Math.floor(endMs / binMs)) {
      const [first, end] = [fromMs, toMs].map((ms) => Math.round(ms / binMs));
      const inside = bins.filter(
        ([group, bin]) => (name ?? groups[group]) === groups[group] && bin >= first && bin < end,
      );
      return (
        (inside.reduce((sum, [group, , bytes]) => sum + bytes * framing[group], 0) * 8000) / (binMs * (end - first))
      );
    },
  };
}
