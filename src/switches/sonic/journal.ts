/** What QShare has overwritten on a switch. CONFIG_DB has no place for it that SONiC's models allow, so it is a file. */
import { rmSync } from 'node:fs';
import * as z from 'zod';
import { readStateFile, writeStateFile } from '../../system/state-file.js';
import type { Edit } from './config.js';

const value = z.string().nullable();
const fileSchema = z.object({
  version: z.literal(1),
  edits: z.array(z.object({ key: z.string(), field: z.string(), found: value, written: value })),
});

export function readJournal(path: string): Edit[] {
  return readStateFile(path, fileSchema, "without it, the switch's own QoS cannot be put back")?.edits ?? [];
}

export function writeJournal(path: string, edits: Edit[]): void {
  if (edits.length) writeStateFile(path, { version: 1, edits });
  else rmSync(path, { force: true });
}
