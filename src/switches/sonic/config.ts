/** CONFIG_DB as plain data, and the edits that lead from one to another. */
import { group } from 'd3-array';

/** From "TABLE|name" to its fields. A key with no field does not exist. */
export type Config = Map<string, Record<string, string>>;

/** With null, the field is absent. */
export interface Edit {
  key: string;
  field: string;
  found: string | null;
  written: string | null;
}

/** QShare's own schedulers and maps have names that start with this. */
export const OWN = 'QSHARE_';
export const isOwn = (key: string) => key.includes(`|${OWN}`);

/** With a weight after it, the scheduler of every queue that has that weight. */
export const WEIGHT_SCHEDULER = `${OWN}WEIGHT_`;

/** The keys for one port or one queue that a key stands for. It may list ports, and give a range of queues. */
export function singlesOf(key: string): string[] {
  const [table, ports = '', range = '', ...more] = key.split('|');
  if (table === 'PORT_QOS_MAP') return ports.split(',').map((port) => `${table}|${port}`);
  if (table !== 'QUEUE' || more.length) return [];
  const [first = 0, last = first] = range.split('-').map(Number);
  const queues = Array.from({ length: Math.min(64, last - first + 1) }, (_, i) => first + i);
  return ports.split(',').flatMap((port) => queues.map((queue) => `QUEUE|${port}|${queue}`));
}

export function setField(config: Config, key: string, field: string, value: string | null): void {
  const others = Object.entries(config.get(key) ?? {}).filter(([name]) => name !== field);
  const fields = value === null ? others : [...others, [field, value] as const];
  if (fields.length) config.set(key, Object.fromEntries(fields));
  else config.delete(key);
}

export function editsBetween(from: Config, to: Config): Edit[] {
  return [...new Set([...from.keys(), ...to.keys()])].sort().flatMap((key) => {
    const before = from.get(key) ?? {};
    const after = to.get(key) ?? {};
    return Object.keys({ ...before, ...after })
      .map((field) => ({ key, field, found: before[field] ?? null, written: after[field] ?? null }))
      .filter(({ found, written }) => found !== written);
  });
}

/** The switch without QShare. A field that someone else has written since is theirs, and stays. */
export function without(config: Config, journal: Edit[]): Config {
  const original = new Map([...config].filter(([key]) => !isOwn(key)));
  for (const { key, field, found, written } of journal) {
    const value = config.get(key)?.[field] ?? null;
    if (value === written || (value?.includes(OWN) && written?.includes(OWN))) setField(original, key, field, found);
  }
  return original;
}

/**
 * The journal after these edits. What a field first had is never forgotten for its being absent now, since SONiC
 * empties CONFIG_DB and fills it again when it reloads. Which of QShare's own objects a field names does not matter.
 */
export function journalAfter(journal: Edit[], edits: Edit[], isWritten: boolean): Edit[] {
  const placeOf = ({ key, field }: Edit) => `${key} ${field}`;
  const entries = new Map(journal.map((edit) => [placeOf(edit), edit]));
  const outdated: Edit[] = [];
  for (const edit of edits) {
    const old = entries.get(placeOf(edit));
    const found = edit.found === null || edit.found.includes(OWN) ? (old ? old.found : edit.found) : edit.found;
    const isAlike = old?.written === edit.written || (old?.written?.includes(OWN) && edit.written?.includes(OWN));
    if (old?.found === found && isAlike) continue;
    if (old && !isAlike) outdated.push(old);
    entries.set(placeOf(edit), { ...edit, found });
  }
  // Until the write is known to have happened, the switch may have the old edits or the new.
  return [...(isWritten ? [] : outdated), ...entries.values()];
}

/**
 * orchagent takes the keys that have changed in sorted order, and a deleted key clears every port and queue that it named.
 * So these commands write again, once it has had time for that, each key that has taken the place of a deleted one.
 */
export function rewritesAfter(deleted: string[], config: Config): string[][] {
  const cleared = new Set(deleted.flatMap(singlesOf));
  return [...config]
    .filter(([key]) => singlesOf(key).some((single) => cleared.has(single)))
    .map(([key, fields]) => ['HSET', key, ...Object.entries(fields).flat()]);
}

/** Redis commands, in an order that never leaves a reference to an object that does not exist. */
export function commandsBetween(from: Config, to: Config): string[][] {
  const made: string[][] = [];
  const unlinked: string[][] = [];
  const linked: string[][] = [];
  const dropped: string[][] = [];
  for (const [key, edits] of group(editsBetween(from, to), ({ key }) => key)) {
    const sets = edits.flatMap(({ field, written }) => (written === null ? [] : [field, written]));
    const deletes = edits.flatMap(({ field, written }) => (written === null ? field : []));
    if (sets.length) (isOwn(key) ? made : linked).push(['HSET', key, ...sets]);
    if (deletes.length) (isOwn(key) ? dropped : unlinked).push(to.has(key) ? ['HDEL', key, ...deletes] : ['DEL', key]);
  }
  return [...made, ...unlinked, ...linked, ...dropped];
}
