/** Reads what tc prints. Debian 12's tc has no JSON for classes. */
import { CONTROL_FRAMES, LOOKUPS } from './commands.js';
import { BEST_EFFORT_CLASS, MAJOR, type FoundLayout } from './layout.js';

export interface FoundPort {
  /** The kind of a qdisc that someone else made. */
  foreign?: string;
  /** Present if the root is QShare's. */
  layout?: FoundLayout;
  /** QShare's root is there with all its lookups, so the rest can be changed in place. */
  sound?: boolean;
}

export function listCommands(ports: string[]): string[] {
  return [
    'qdisc show',
    ...ports.flatMap((port) => ['qdisc', 'class', 'filter'].map((kind) => `${kind} show dev ${port}`)),
  ];
}

function scaled(line: string, name: string, base: number): number {
  const [, number, prefix = ''] = new RegExp(` ${name} ([\\d.]+)([KMGT]?)`).exec(line) ?? [];
  return Number(number) * base ** (prefix ? 'KMGT'.indexOf(prefix) + 1 : 0);
}

function readPort(section: string): FoundPort {
  const layout: FoundLayout = { classes: new Map(), fifos: new Map(), filters: new Map(), nodes: new Map() };
  for (const [line, minor = ''] of section.matchAll(/^class htb \w+:(\w+) .*/gm)) {
    const read = (name: string) => scaled(line, name, 1000);
    layout.classes.set(minor, {
      rateBps: read('rate'),
      ceilBps: read('ceil'),
      quantum: read('quantum'),
      prio: read('prio'),
    });
  }
  for (const [line, handle = '', minor = ''] of section.matchAll(/^qdisc bfifo (\w+): parent \w+:(\w+) .*/gm)) {
    layout.fifos.set(minor, { handle, limitBytes: scaled(line, 'limit', 1024) });
  }
  for (const [, bucket = '', node = '', minor = ''] of section.matchAll(
    /^filter .* fh 1:(\w*):(\w+) .*flowid \w+:(\w+)/gm,
  )) {
    const dscp = parseInt(bucket || '0', 16); // tc prints nothing for bucket 0
    layout.filters.set(dscp, minor);
    layout.nodes.set(dscp, [...(layout.nodes.get(dscp) ?? []), parseInt(node, 16)]);
  }
  const sound =
    section.match(/ link 1: /g)?.length === LOOKUPS.length &&
    section.match(/^filter .* fh 8\w\w::\w+ .*flowid /gm)?.length === CONTROL_FRAMES.length &&
    section.includes(` default 0x${BEST_EFFORT_CLASS} `);
  return { layout, sound };
}

/**
 * The output starts with every qdisc and its device. The lines for single ports name no device, but each port's begin
 * with its root qdisc, and come in the order in which they were asked for.
 */
export function parseListing(ports: string[], output: string): Map<string, FoundPort> {
  const ownRoot = `qdisc htb ${MAJOR}: root`;
  const qdiscs = [...output.matchAll(/^qdisc (\S+) (\w+): dev (\S+) (root|parent \S+)/gm)]
    .map(([, kind, handle, device, parent]) => ({ kind, handle, device, parent }))
    .filter(({ handle, parent }) => handle !== '0' && parent !== 'parent ffff:fff1');
  const sections = output.split(/^(?=qdisc \S+ \w+: root)/m).filter((section) => section.startsWith(ownRoot));
  const findPort = (port: string): FoundPort => {
    const made = qdiscs.filter(({ device }) => device === port);
    if (made.some(({ kind, handle, parent }) => kind === 'htb' && handle === MAJOR && parent === 'root'))
      return readPort(sections.shift() ?? '');
    const foreign = made[0]?.kind;
    return foreign ? { foreign } : {};
  };
  return new Map(ports.map((port) => [port, findPort(port)]));
}
