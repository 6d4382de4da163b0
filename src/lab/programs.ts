import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../system/files.js';
import { withSystemPath } from '../system/programs.js';

export type Say = (message: string) => void;

export const scriptPath = (name: string) => join(PACKAGE_ROOT, 'lab', name);

type Purpose = 'lab' | 'guest' | 'demo' | 'ovs' | 'debug';

export function isInstalled(program: string): boolean {
  if (program.includes('/')) return existsSync(program);
  return (withSystemPath().PATH ?? '').split(':').some((folder) => existsSync(join(folder, program)));
}

export function requirePrograms(...purposes: Purpose[]): void {
  const packages = JSON.parse(readFileSync(scriptPath('programs.json'), 'utf8')) as Record<
    Purpose,
    Record<string, string>
  >;
  const missing = purposes
    .flatMap((purpose) => Object.entries(packages[purpose]))
    .filter(([program]) => !isInstalled(program));
  if (!missing.length) return;
  const install = [...new Set(missing.map(([, name]) => name))].join(' ');
  throw new Error(`the lab needs ${missing.map(([program]) => program).join(', ')}; run "apt-get install ${install}"`);
}
