// Runs the `plan` command in its arguments, and keeps the bytecode of all that it used.
import { writeFileSync } from 'node:fs';
import { BYTECODE, runCachedPlan } from '../dist/cli/cached-plan.js';

const script = runCachedPlan();
process.on('exit', () => writeFileSync(BYTECODE, script.createCachedData()));
