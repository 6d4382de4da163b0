/**
 * system/ has files, processes, logs and HTTP. It knows nothing of QShare's daemons.
 */
import { spawn, type ChildProcess } from 'node:child_process';
import { constants } from 'node:os';
import { codeOf } from '../model/errors.js';

export interface RunOptions {
  input?: string;
  cwd?: string;
  env?: NodeJS.ProcessEnv;
  timeoutMs?: number;
}

export interface ProgramResult {
  status: number;
  stdout: string;
  stderr: string;
}

/**
 * Debian keeps ip, tc and modprobe off an ordinary user's PATH. npm puts its packages' programs first, and one of them
 * is called nft, so those go last.
 */
export function withSystemPath(env = process.env): NodeJS.ProcessEnv {
  const folders = new Set([...(env.PATH ?? '').split(':').filter(Boolean), '/usr/sbin', '/sbin', '/usr/bin', '/bin']);
  const isNpms = (folder: string) => Number(folder.endsWith('/node_modules/.bin'));
  return { ...env, PATH: [...folders].sort((a, b) => isNpms(a) - isNpms(b)).join(':') };
}

/** The exit status as a shell would give it. */
export function statusOf(child: ChildProcess, event: 'exit' | 'close' = 'exit'): Promise<number> {
  return new Promise((resolve, reject) => {
    child.once('error', (error) => {
      const missing = codeOf(error) === 'ENOENT';
      reject(missing ? Object.assign(new Error(`${child.spawnfile} is not installed`), { code: 'ENOENT' }) : error);
    });
    child.once(event, (code: number | null, signal: NodeJS.Signals | null) => {
      resolve(signal ? 128 + constants.signals[signal] : (code ?? 1));
    });
  });
}

/** Runs a program, never through a shell, whatever its exit status. */
export async function attempt(program: string, args: string[], options: RunOptions = {}): Promise<ProgramResult> {
  const { input, cwd, env, timeoutMs: timeout } = options;
  const child = spawn(program, args, { cwd, env: withSystemPath(env), timeout, killSignal: 'SIGKILL' });
  const output = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text: string) => (output.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text: string) => (output.stderr += text));
  // A program that stops reading has failed, and its status says so.
  child.stdin.on('error', () => undefined).end(input);
  const status = await statusOf(child, 'close');
  if (child.killed) throw new Error(`${program} did not finish in ${timeout ?? 0} ms`);
  return { status, ...output };
}

/** Resolves with the program's output, or fails with its own words. */
export async function run(program: string, args: string[], options?: RunOptions): Promise<string> {
  const { status, stdout, stderr } = await attempt(program, args, options);
  if (status !== 0) throw new Error(`${[program, ...args].join(' ')}: ${stderr.trim() || `exit status ${status}`}`);
  return stdout;
}
