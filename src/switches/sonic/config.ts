/** CONFIG_DB as plain data, and the edits that lead from one to another. */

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

export function setField(config: Config, key: string, field: string, value: string | null): void {
  const others = Object.entries(config.get(key) ?? {}).filter(([name]) => name !== field);
  const fields = value === null ? others : [...others, [field, value] as const];
  if (fields.length) config.set(key, Object.fromEntries(fields));
  else config.delete(key);
}

export function editsBetween(from: Config, to: Config): Edit[] {
  return [...new Set([...from.keys(), ...to.keys()])].sort().flatMap((key) => {
    const [before = {}, after = {}] = [from.get(key), to.get(key)];
    return Object.keys({ ...before, ...after })
      .map((field) => ({ key, field, found: before[field] ?? null, written: after[field] ?? null }))
      .filter(({ found, written }) => found !== written);
  });
}

/** The switch without QShare. A field that someone else has written since is theirs, and stays. */
export function without(config: Config, journal: Edit[]): Config {
  const original = new Map([...config].filter(([key]) => !isOwn(key)));
  for (const { key, field, found, written } of journal) {
    if ((config.get(key)?.[field] ?? null) === written) setField(original, key, field, found);
  }
  return original;
}

/** Redis commands, in an order that never leaves a reference to an object that does not exist. */
export function commandsBetween(from: Config, to: Config): string[][] {
  const [made, unlinked, linked, dropped] = [[], [], [], []] as [string[][], string[][], string[][], string[][]];
  const byKey = new Map<string, Edit[]>();
  for (const edit of editsBetween(from, to)) byKey.set(edit.key, [...(byKey.get(edit.key) ?? []), edit]);
  for (const [key, edits] of byKey) {
    const sets = edits.flatMap(({ field, written }) => (written === null ? [] : [field, written]));
    const deletes = edits.flatMap(({ field, written }) => (written === null ? field : []));
    if (sets.length) (isOwn(key) ? made : linked).push(['HSET', key, ...sets]);
    if (deletes.length) (isOwn(key) ? dropped : unlinked).push(to.has(key) ? ['HDEL', key, ...deletes] : ['DEL', key]);
  }
  return [...made, ...unlinked, ...linked, ...dropped];
}
