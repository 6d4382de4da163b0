/** `qshare mode`. */
import { InputError, NotFound, quote } from '../../model/errors.js';
import type { Follower, ModeStatus } from '../../protocol/api/modes.js';
import { MODES, modeSchema, type Mode } from '../../protocol/mode.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { print, printable, sections } from '../render/output.js';

const MOST_NAMED = 20;

const MEANINGS: Record<Mode, string> = {
  observe: 'Traffic is counted, and nothing is queued, marked or dropped.',
  enforce: 'Traffic is queued and marked, to keep the guarantees.',
  off: 'QShare leaves traffic alone, and does not count it.',
};

function listNames(nodes: Follower[]): string {
  const more = nodes.length > MOST_NAMED ? ` and ${nodes.length - MOST_NAMED} more` : '';
  const names = nodes.slice(0, MOST_NAMED).map(({ name }) => name);
  return names.join(', ') + more;
}

function describeFollowers(nodes: Follower[]): string {
  const done = nodes.filter(({ followed }) => followed);
  const late = nodes.filter(({ followed }) => !followed);
  const reasons = late
    .slice(0, MOST_NAMED)
    .flatMap(({ problems }) => problems.map((problem) => `\n  ${printable(problem)}`));
  return sections(
    done.length > 0 && `Followed: ${listNames(done)}`,
    late.length > 0 && `Yet to follow, which each does as soon as it returns: ${listNames(late)}${reasons.join('')}`,
  );
}

function describeFabric({ mode, hosts, switches }: ModeStatus): string {
  const exceptions = MODES.flatMap((its) => {
    const named = hosts.filter((host) => host.own && host.mode === its);
    return named.length ? `In ${its}, as set with --host: ${listNames(named)}` : [];
  });
  return sections(
    [`The fabric's mode is ${mode}. ${MEANINGS[mode]}`, ...exceptions].join('\n'),
    describeFollowers([...hosts, ...switches]),
  );
}

function describeHost({ mode, hosts, switches }: ModeStatus, name: string): string {
  const host = hosts.find((each) => each.name === name);
  if (!host) throw new NotFound(`there is no host ${quote(name)} with an agent`);
  const relation = host.own ? `and the fabric's is ${mode}` : "as the fabric's is";
  return sections(
    `The mode of ${name} is ${host.mode}, ${relation}. ${MEANINGS[host.mode]}`,
    describeFollowers([host, ...switches.filter(({ followed }) => !followed)]),
  );
}

export async function mode(
  word: string | undefined,
  flags: ApiFlags & { host?: string; force?: boolean },
): Promise<void> {
  const { host, force } = flags;
  const wanted = modeSchema.optional().safeParse(word?.toLowerCase());
  if (!wanted.success) throw new InputError(`${quote(word ?? '')} is not a mode; give one of ${MODES.join(', ')}`);
  if (force && !wanted.data) throw new InputError('--force goes with a mode, as in "qshare mode enforce --force"');
  const client = clientOf(flags);
  const status = await (wanted.data ? client.setMode({ mode: wanted.data, host, force }) : client.mode());
  const text = host === undefined ? describeFabric(status) : describeHost(status, host);
  print(flags, status, () => text);
}
