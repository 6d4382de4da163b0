/** Reads the fabric file while the allocator is serving. A large one takes seconds to parse, so another thread does that. */
import { once } from 'node:events';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { InputError } from '../../model/errors.js';
import { fabricSchema } from '../../model/fabric-schema.js';
import { buildFabric, buildingFabric, type Fabric } from '../../model/fabric.js';
import { parseDocument } from '../../model/input/document.js';
import { readBytes } from '../../system/documents.js';
import { PACKAGE_ROOT } from '../../system/files.js';
import { inSlices } from '../../system/time.js';
import type { Parsed, Source } from './fabric-worker.js';

const WORKER_PATH = join(PACKAGE_ROOT, 'dist/bin/fabric-worker.js');
/** A smaller file is parsed in less time than a thread takes to start. */
const LARGE_BYTES = 64 << 10;

export async function readFabricAside(file: string): Promise<Fabric> {
  const bytes = await readBytes(file);
  if (bytes.length < LARGE_BYTES) return parseDocument(file, bytes, fabricSchema, buildFabric).value;
  const workerData: Source = { file, bytes };
  const [parsed] = (await once(new Worker(WORKER_PATH, { workerData }), 'message')) as [Parsed];
  if ('mistake' in parsed) throw new InputError(parsed.mistake);
  return inSlices(buildingFabric(parsed.stated));
}
