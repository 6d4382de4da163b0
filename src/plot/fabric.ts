/** A fabric drawn in layers, with the hosts at the bottom. */
import { group, mean } from 'd3-array';
import { present } from '../model/errors.js';
import {
  hostsAndGatewaysOf,
  kindOf,
  leafAt,
  nodesOf,
  peerOf,
  rackOf,
  type Fabric,
  type FabricNode,
} from '../model/fabric.js';
import { formatRate } from '../model/rate.js';
import { cableCurves } from './cables.js';
import { element, escape, FONT, label, rounded, svgOf } from './frame.js';

const LAYER_PIXELS = 130;
const NODE_PIXELS = 96;
const MOST_NAMED = 40;
const FILLS = { host: '#e3f4ec', gateway: '#fbeedc', switch: '#dcebf7' };

const NAME_ORDER = new Intl.Collator('en', { numeric: true });

/** Each node's place in its layer, from 0 to 1. Racks stay together, and a switch goes above what it serves. */
export function layOut(fabric: Fabric): Map<FabricNode, number> {
  const places = new Map<FabricNode, number>();
  const spread = (nodes: FabricNode[]) => nodes.forEach((node, i) => places.set(node, (i + 0.5) / nodes.length));
  const inRacks = hostsAndGatewaysOf(fabric).filter(({ layer }) => layer === 0);
  // A host of only one leaf of a pair stands with that pair's hosts.
  const pairs = new Map(
    inRacks
      .filter(({ ports }) => ports.length > 1)
      .flatMap((host) => host.ports.map((port) => [leafAt(port), rackOf(host)])),
  );
  spread([...group(inRacks, (host) => pairs.get(rackOf(host)) ?? rackOf(host)).values()].flat());
  const layers = group(nodesOf(fabric.links), ({ layer }) => layer);
  for (const layer of [...layers.keys()].filter(Boolean).sort((a, b) => a - b)) {
    const nodes = present(layers.get(layer));
    const centres = new Map(
      nodes.map((node) => [node, mean(node.ports, (port) => places.get(peerOf(port).node)) ?? 0]),
    );
    spread(
      nodes.toSorted(
        (a, b) =>
          Math.round(1e6 * (present(centres.get(a)) - present(centres.get(b)))) || NAME_ORDER.compare(a.name, b.name),
      ),
    );
  }
  return places;
}

export function drawFabric(fabric: Fabric): string {
  const places = layOut(fabric);
  const layers = group(places.keys(), ({ layer }) => layer);
  const width = Math.max(
    480,
    NODE_PIXELS * Math.min(MOST_NAMED, Math.max(...[...layers.values()].map(({ length }) => length))),
  );
  const height = LAYER_PIXELS * (1 + Math.max(...layers.keys()));
  const at = (node: FabricNode) =>
    [rounded(width * present(places.get(node))), height - LAYER_PIXELS * (node.layer + 0.4)] as const;
  const curveOf = cableCurves();
  const lines = fabric.links.map(({ ends, speedBps }) => {
    const d = curveOf(at(present(ends[0]).node), at(present(ends[1]).node));
    const title = element('title', {}, escape(`${ends.map(({ id }) => id).join(' – ')}, ${formatRate(speedBps)}`));
    return element('path', { d, stroke: '#8a94a0', fill: 'none' }, title);
  });
  const marks = [...places.keys()].map((node) => {
    const [x, y] = at(node);
    const fill = FILLS[kindOf(node)];
    if (present(layers.get(node.layer)).length > MOST_NAMED)
      return element('circle', { cx: x, cy: y, r: 2, fill: '#0072b2' });
    return (
      element('rect', { x: x - 44, y: y - 14, width: 88, height: 28, rx: 5, fill, stroke: '#555555' }) +
      label(x, y + 4, node.name)
    );
  });
  return svgOf({ width, height, ...FONT }, [element('rect', { width, height, fill: '#ffffff' }), ...lines, ...marks]);
}
