/** The thread that parses a large fabric file for fabric-reader.ts. */
import { parentPort, workerData } from 'node:worker_threads';
import type * as z from 'zod';
import { InputError } from '../../model/errors.js';
import { fabricSchema } from '../../model/fabric-schema.js';
import { buildFabric } from '../../model/fabric.js';
import { parseDocument } from '../../model/input/document.js';

export interface Source {
  file: string;
  bytes: Uint8Array;
}

type Stated = z.output<typeof fabricSchema>;
export type Parsed = { stated: Stated } | { mistake: string };

/** A built fabric cannot cross between threads. It is built here too, since only here can a mistake be given its line. */
function checked(stated: Stated): Stated {
  buildFabric(stated);
  return stated;
}

function parse({ file, bytes }: Source): Parsed {
  try {
    return { stated: parseDocument(file, bytes, fabricSchema, checked).value };
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return { mistake: error.message };
  }
}

parentPort?.postMessage(parse(workerData as Source));
