// The reference of commands and flags, from the program that parses them.
import { Command } from 'commander';
import { usingApi } from '../../dist/cli/declare/options.js';
import { createProgram } from '../../dist/cli/program.js';
import { code, sentence, table } from './markdown.js';

/** Most commands have these flags, so the page describes them once. */
const COMMON_OPTIONS = usingApi(new Command()).options;
const help = new Command().createHelp();

const isCommon = ({ flags, description }) =>
  COMMON_OPTIONS.some((common) => common.flags === flags && common.description === description);

const nameOf = (command) => (command.parent ? `${nameOf(command.parent)} ${command.name()}` : command.name());

/** The commands that do something, as `tenant add` does and `tenant` does not. Hidden ones are left out. */
function leavesOf(command) {
  if (!command.commands.length) return [command];
  const visible = help.visibleCommands(command);
  return command.commands.filter((child) => visible.includes(child)).flatMap(leavesOf);
}

function flagsTable(options) {
  const rows = options.map((option) => [
    code(option.flags) + (option.mandatory ? ' (required)' : ''),
    sentence(help.optionDescription(option)),
  ]);
  return table(['Flag', 'Meaning'], rows);
}

function sectionOf(command) {
  const usage = help.commandUsage(command).replace(' [options]', '');
  const own = command.options.filter((option) => !isCommon(option));
  const common = command.options.filter(isCommon).map(({ long }) => code(long));
  return [
    `### ${nameOf(command)}`,
    `${code(usage)}: ${sentence(command.description())}`,
    own.length && flagsTable(own),
    common.length && `Common flags: ${common.join(', ')}.`,
  ]
    .filter(Boolean)
    .join('\n\n');
}

export const commonFlags = () => flagsTable(COMMON_OPTIONS);

export const commands = () => leavesOf(createProgram()).map(sectionOf).join('\n\n');
