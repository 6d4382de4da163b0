#!/usr/bin/env node
import { CommanderError } from 'commander';
import { codeOf, InputError, messageOf } from '../model/errors.js';
import { createProgram } from './program.js';
import { say } from './render/output.js';
import { Interrupted } from './signals.js';

function exitStatusOf(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  say(messageOf(error));
  return error instanceof Interrupted ? error.status : error instanceof InputError ? 2 : 1;
}

process.stdout.on('error', (error) => {
  if (codeOf(error) !== 'EPIPE') say(`cannot write the output: ${messageOf(error)}`);
  process.exit(codeOf(error) === 'EPIPE' ? 0 : 1);
});

// A daemon that failed halfway through its start still has sockets open.
createProgram()
  .parseAsync()
  .catch((error: unknown) => process.exit(exitStatusOf(error)));
