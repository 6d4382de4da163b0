/** Shells ask QShare itself what may come next, so their scripts never go out of date. */
import type { Command } from 'commander';
import { InputError, quote } from '../../model/errors.js';

const BASH = `_qshare() {
  local IFS=$'\\n'
  COMPREPLY=($(qshare __complete -- "\${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null))
}
complete -o default -F _qshare qshare`;

const SCRIPTS = new Map([
  ['bash', BASH],
  [
    'zsh',
    `_qshare() {\n  local -a next=(\${(f)"$(qshare __complete -- "\${(@)words[2,CURRENT]}" 2>/dev/null)"})\n  compadd -a next || _files\n}\ncompdef _qshare qshare`,
  ],
  [
    'fish',
    `complete -c qshare -a '(qshare __complete -- (commandline -opc)[2..] (commandline -ct | string collect -a) 2>/dev/null)'`,
  ],
]);

const TAKE_A_TENANT = ['show', 'explain', 'resize', 'migrate', 'remove'];

export function completion(shell: string): void {
  const script = SCRIPTS.get(shell);
  if (!script) throw new InputError(`${quote(shell)} is not one of ${[...SCRIPTS.keys()].join(', ')}`);
  console.log(script);
}

async function choicesFor(program: Command, before: string[], typed: string): Promise<string[]> {
  const command = before.reduce(
    (parent, word) => parent.commands.find((child) => child.name() === word) ?? parent,
    program,
  );
  const help = command.createHelp();
  if (typed.startsWith('-')) return help.visibleOptions(command).flatMap(({ long }) => long ?? []);
  if (command.options.some(({ long, required }) => required && long === before.at(-1))) return [];
  if (command.parent?.name() !== 'tenant' || !TAKE_A_TENANT.includes(command.name()))
    return help.visibleCommands(command).map((child) => child.name());
  const { tenants } = await (await import('../connection.js')).clientOf({}).overview(typed, 1000);
  return tenants.map(({ name }) => name);
}

/** The last of `words` is the one being typed. */
export async function complete(words: string[], _flags: object, { parent }: Command): Promise<void> {
  const typed = words.at(-1) ?? '';
  const choices = parent ? await choicesFor(parent, words.slice(0, -1), typed) : [];
  for (const choice of choices) if (choice.startsWith(typed)) console.log(choice);
}
