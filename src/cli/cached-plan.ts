/**
 * `plan` spends half its time compiling the YAML and schema libraries. So the build makes a script of the command line
 * with `plan` as its only working command, and keeps V8's bytecode for it. Another version of Node ignores the bytecode.
 */
import { createRequire } from 'node:module';

// Importing a built-in module would load every part of it that is otherwise left until it is used.
const load = createRequire(import.meta.url);
const { existsSync, readFileSync } = load('node:fs') as typeof import('node:fs');
const { Script } = load('node:vm') as typeof import('node:vm');

export const SCRIPT = new URL('../bin/plan.cjs', import.meta.url);
export const BYTECODE = new URL('../bin/plan.v8', import.meta.url);

export function runCachedPlan(): InstanceType<typeof Script> {
  const script = new Script(readFileSync(SCRIPT, 'utf8'), {
    filename: SCRIPT.href,
    cachedData: existsSync(BYTECODE) ? readFileSync(BYTECODE) : undefined,
  });
  (script.runInThisContext() as (require: NodeJS.Require, url: string) => void)(load, SCRIPT.href);
  return script;
}
