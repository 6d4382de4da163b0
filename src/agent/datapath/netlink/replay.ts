/**
 * Copies a device's qdiscs, classes and filters, and makes them again. The kernel lists each in the form in which it is
 * made, so a copy is the list of those messages. `optionsOf` has the exceptions.
 */
import { Attributes, align, bytes, nested, string, u32 } from './attributes.js';
import { Flag } from './request.js';
import { call, Type } from './route.js';
import { dumpTc, ROOT_PARENT, TcAttribute, tcHeader } from './tc.js';

/** A Netlink request, with its payload in base64. */
export interface Step {
  type: number;
  payload: string;
}

type Listed = Awaited<ReturnType<typeof dumpTc>>[number];

/** Other qdiscs make their own classes. */
const WITH_MADE_CLASSES = ['htb', 'hfsc', 'drr', 'qfq'];
const TCA_HTB_INIT = 2;
const TCA_U32_HASH = 2;
/** By a filter's kind: the attribute in which the kernel adds whether it is offloaded to the flags that it was given. */
const FILTER_FLAGS: Partial<Record<string, number>> = { u32: 11, flower: 22, matchall: 3 };
const GIVEN_FLAGS = 0b11;

const majorOf = (handle: number) => handle >>> 16;
/** u32 numbers the first table of each priority itself, from 800: on. */
const isInFirstTable = ({ kind, handle }: Listed) => kind === 'u32' && handle >= 0x8000_0000;
const U32_NODE = 0xfff;

function without(options: Buffer, types: (number | undefined)[]): Buffer {
  const kept: Buffer[] = [];
  for (let at = 0; at < options.length; at += align(options.readUInt16LE(at)))
    if (!types.includes(options.readUInt16LE(at + 2)))
      kept.push(options.subarray(at, at + align(options.readUInt16LE(at))));
  return Buffer.concat(kept);
}

function optionsOf(type: number, listed: Listed): Buffer {
  const options = listed.attributes.bytes(TcAttribute.options);
  if (type === Type.newQdisc && listed.kind === 'htb') {
    // HTB lists its major and minor version, and takes only the major.
    const init = Buffer.from(new Attributes(options).bytes(TCA_HTB_INIT));
    init.writeUInt32LE(majorOf(init.readUInt32LE()));
    return Buffer.concat([bytes(TCA_HTB_INIT, init), without(options, [TCA_HTB_INIT])]);
  }
  const flags = type === Type.newFilter ? FILTER_FLAGS[listed.kind] : undefined;
  if (flags === undefined) return options;
  const rest = without(options, [flags, isInFirstTable(listed) ? TCA_U32_HASH : undefined]);
  return Buffer.concat([u32(flags, new Attributes(options).number(flags) & GIVEN_FLAGS), rest]);
}

function stepOf(type: number, listed: Listed): Step {
  const handle = type === Type.newFilter && isInFirstTable(listed) ? listed.handle & U32_NODE : listed.handle;
  const options = optionsOf(type, listed);
  const parts = [tcHeader({ ...listed, handle }), string(TcAttribute.kind, listed.kind)];
  if (options.length) parts.push(nested(TcAttribute.options, options));
  return { type, payload: Buffer.concat(parts).toString('base64') };
}

/** Of what the device sends through. What the kernel made by default is left out, since it makes that again. */
export async function copyQdiscs(ifindex: number): Promise<Step[]> {
  const qdiscs = (await dumpTc('list qdiscs', Type.getQdisc, {})).filter((q) => q.ifindex === ifindex && q.handle);
  const classes = (await dumpTc('list classes', Type.getClass, { ifindex })).filter(
    ({ kind, handle }) => WITH_MADE_CLASSES.includes(kind) && handle & 0xffff,
  );
  const tree: Step[] = [];
  const filters: Listed[] = [];
  // A set visits what is added to it meanwhile, so each parent comes before its children.
  const ordered = new Set(qdiscs.filter(({ parent }) => parent === ROOT_PARENT));
  for (const qdisc of ordered) {
    const own = classes.filter(({ handle }) => majorOf(handle) === majorOf(qdisc.handle));
    const parents = new Set(own.filter(({ parent }) => !own.some(({ handle }) => handle === parent)));
    for (const { handle } of parents) for (const each of own) if (each.parent === handle) parents.add(each);
    tree.push(stepOf(Type.newQdisc, qdisc), ...[...parents].map((each) => stepOf(Type.newClass, each)));
    for (const child of qdiscs) if (majorOf(child.parent) === majorOf(qdisc.handle)) ordered.add(child);
    for (const { handle: parent } of [qdisc, ...own])
      filters.push(...(await dumpTc('list tc filters', Type.getFilter, { ifindex, parent })));
  }
  const made = filters.filter((filter) => (isInFirstTable(filter) ? filter.handle & U32_NODE : filter.handle));
  // A filter of u32 may lead to a table that is listed after it.
  const isTable = ({ kind, handle }: Listed) => Number(kind === 'u32' && !(handle & U32_NODE));
  return [...tree, ...made.sort((a, b) => isTable(b) - isTable(a)).map((filter) => stepOf(Type.newFilter, filter))];
}

export async function replay(steps: Step[]): Promise<void> {
  for (const { type, payload } of steps) {
    const flags = Flag.create | (type === Type.newQdisc ? Flag.replace : 0);
    await call('make it again', type, flags, Buffer.from(payload, 'base64'));
  }
}
