/** Graphviz files as Cumulus's Prescriptive Topology Manager has them: "node":"port" -- "node":"port". */
import { parse, type ClusterStatementASTNode, type EdgeASTNode } from '@ts-graphviz/ast';
import { InputError, messageOf } from '../model/errors.js';
import { MAX_CABLES, type Cabling, type Role } from './cabling.js';

const MAX_DEPTH = 32;

function roleOf(job: string): Role | undefined {
  if (/^oob|mgmt|management/i.test(job)) return 'management';
  if (/^(exit|internet|fake)$/i.test(job)) return 'outside';
  if (/leaf|spine|tor|switch|core|agg/i.test(job)) return 'switch';
  return /host|server/i.test(job) ? 'host' : undefined;
}

function addEdge(cabling: Cabling, { targets, location }: EdgeASTNode): void {
  const ends = targets.map((target) =>
    target.type === 'NodeRef' && target.port ? { node: target.id.value, port: target.port.value } : undefined,
  );
  const [one, other] = ends;
  if (!one || !other || ends.length > 2)
    return void cabling.leftOut.push({
      what: `the edge on line ${location?.start.line ?? 0}`,
      why: 'it does not join one port to another',
    });
  for (const { node } of [one, other]) if (!cabling.nodes.has(node)) cabling.nodes.set(node, undefined);
  cabling.cables.push({ ends: [one, other] });
}

function add(cabling: Cabling, statements: ClusterStatementASTNode[]): void {
  for (const statement of statements) {
    if (statement.type === 'Subgraph') add(cabling, statement.children);
    if (statement.type === 'Edge') addEdge(cabling, statement);
    if (statement.type !== 'Node') continue;
    const job = statement.children.find((child) => child.type === 'Attribute' && /^function$/i.test(child.key.value));
    cabling.nodes.set(
      statement.id.value,
      job?.type === 'Attribute' ? roleOf(job.value.value) : cabling.nodes.get(statement.id.value),
    );
  }
}

export function readDot(file: string, text: string): Cabling {
  let depth = 0;
  for (const [brace] of text.matchAll(/[{}]/g)) {
    if ((depth += brace === '{' ? 1 : -1) > MAX_DEPTH)
      throw new InputError(`${file}: is nested more than ${MAX_DEPTH} deep`);
  }
  const cabling: Cabling = { nodes: new Map(), cables: [], leftOut: [] };
  try {
    for (const graph of parse(text, { maxASTNodes: 10 * MAX_CABLES }).children)
      if (graph.type === 'Graph') add(cabling, graph.children);
  } catch (error) {
    const { cause } = error as { cause?: { location?: { start: { line: number } } } };
    throw new InputError(`${file}:${cause?.location?.start.line ?? 1}: is not valid dot: ${messageOf(error)}`);
  }
  return cabling;
}
