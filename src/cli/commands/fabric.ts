/** `qshare fabric import` and `check`. */
import { writeFile } from 'node:fs/promises';
import { basename } from 'node:path';
import { group } from 'd3-array';
import * as z from 'zod';
import { MAX_CABLES, type Cabling } from '../../cabling/cabling.js';
import { readContainerlab } from '../../cabling/containerlab.js';
import { convert } from '../../cabling/convert.js';
import { readLldp } from '../../cabling/lldp.js';
import { looksLikeNetbox, readNetbox } from '../../cabling/netbox.js';
import { review, type Review, type SwitchReview } from '../../cabling/review.js';
import { DRIVERS } from '../../model/capabilities.js';
import { InputError } from '../../model/errors.js';
import { countField, rateField, splitList } from '../../model/input/fields.js';
import { textOfFile } from '../../model/input/text.js';
import { drawFabric } from '../../plot/fabric.js';
import { readBytes, readFabric } from '../../system/documents.js';
import { parseFlags, withNumbers } from '../flags.js';
import { paint, print, printable, say, sections } from '../render/output.js';
import { formatFabric } from '../topology.js';

const MOST_DRAWN = 24;
const MOST_NAMED = 8;

const names = z.string().transform(splitList).default([]);
const flagsSchema = z.object({
  format: z.enum(['containerlab', 'dot', 'lldp', 'netbox']).optional(),
  speed: rateField.optional(),
  slots: countField(0, 4096).default(10),
  driver: z.enum(DRIVERS).default('none'),
  hosts: names,
  switches: names,
});

function formatOf(text: string): z.output<typeof flagsSchema>['format'] {
  if (/^\s*\{\s*"lldp(_loc_chassis)?"/i.test(text)) return 'lldp';
  if (/^[ \t]*(strict[ \t]+)?(di)?graph\b[^:\n]*(\{|$)/im.test(text)) return 'dot';
  if (looksLikeNetbox(text)) return 'netbox';
  return /^[ \t{]*"?topology"?[ \t]*:/im.test(text) ? 'containerlab' : undefined;
}

/** An LLDP file is of the machine that comes before a "=", or that it names, or that it is named after. */
async function readCabling(argument: string, format: z.output<typeof flagsSchema>['format']): Promise<Cabling> {
  const [, self, file = argument] = /^([\w.-]+)=(.+)$/.exec(argument) ?? [];
  const bytes = await readBytes(file);
  const text = textOfFile(file, bytes);
  switch (format ?? formatOf(text)) {
    case 'lldp':
      return readLldp(file, bytes, self, basename(file));
    case 'dot':
      return (await import('../../cabling/dot.js')).readDot(file, text);
    case 'containerlab':
      return readContainerlab(file, bytes);
    case 'netbox':
      return readNetbox(file, text);
    case undefined:
      throw new InputError(
        `${file}: is not containerlab YAML, dot, NetBox's CSV of cables, or the output of "lldpctl -f json"; say which with --format`,
      );
  }
}

export async function importFabric(files: string[], flags: { json?: boolean }): Promise<void> {
  const {
    format,
    speed: speedBps,
    ...defaults
  } = parseFlags(flagsSchema, withNumbers(flags, ['speed', 'hosts', 'switches']));
  const parts: Cabling[] = [];
  for (const file of files) parts.push(await readCabling(file, format));
  if (parts.reduce((sum, { cables }) => sum + cables.length, 0) > MAX_CABLES)
    throw new InputError(`that is more than ${MAX_CABLES} cables`);
  const { fabric, leftOut, guesses } = convert(parts, { speedBps, ...defaults });
  print(flags, fabric, formatFabric);
  for (const { what, why } of leftOut) say(printable(`left out ${what}: ${why}`));
  for (const guess of guesses) say(printable(`guessed that ${guess}`));
  if (!Object.keys(fabric.hosts).length)
    say("it has no host, and needs one to be used: add a host's file, or say which nodes are hosts with --hosts");
  const kept = `${Object.keys(fabric.hosts).length} hosts, ${Object.keys(fabric.switches).length} switches`;
  say(`kept ${kept} and ${fabric.links.length} links; check their speeds, slots and drivers`);
}

function listOf(neighbours: string[]): string {
  const counted = [...group(neighbours, String)].map(([name, { length }]) => (length > 1 ? `${name}×${length}` : name));
  const more = counted.length > MOST_NAMED ? ` and ${counted.length - MOST_NAMED} more` : '';
  return counted.slice(0, MOST_NAMED).join(' ') + more;
}

function drawSwitch({ name, driver, queues, queueChoice, up, beside, down, oversubscription }: SwitchReview): string {
  const ratio = oversubscription === undefined ? '' : `, ${Number(oversubscription.toPrecision(3))}:1`;
  const ways = Object.entries({ '↑': up, '↔': beside, '↓': down }).filter(([, { length }]) => length);
  return [
    `  ${paint('bold', name)} (${driver}, ${queues} queues by ${queueChoice}${ratio})`,
    ...ways.map(([arrow, neighbours], i) => `  ${i < ways.length - 1 ? '├' : '└'}─${arrow} ${listOf(neighbours)}`),
  ].join('\n');
}

const PATHS_IN_WORDS = {
  pinned: 'Each tenant is pinned to one tree.',
  mixed: 'A tenant on a host with several links reserves in full on every path. Any other is pinned to one tree.',
  all: 'Each tenant reserves in full on every path, and on the detours round any one failure.',
  spread: "Each tenant's reservation is divided among its paths.",
};

function describe({ hosts, slots, links, multipath, paths, switches, warnings }: Review): string {
  const layers = [...new Set(switches.map(({ layer }) => layer))].map((layer) => {
    const here = switches.filter((device) => device.layer === layer);
    const more = here.length > MOST_DRAWN ? [`  and ${here.length - MOST_DRAWN} more`] : [];
    return [paint('cyan', `Layer ${layer}`), ...here.slice(0, MOST_DRAWN).map(drawSwitch), ...more].join('\n');
  });
  return sections(
    `The fabric is valid: ${hosts} hosts with ${slots} slots, ${switches.length} switches and ${links} links, with ${multipath ? 'several paths' : 'one path'} between hosts.`,
    multipath ? PATHS_IN_WORDS[paths] : '',
    ...layers,
    warnings.map((warning) => paint('red', warning)).join('\n'),
  );
}

export async function check(
  file: string | undefined,
  flags: { fabric?: string; svg?: string; json?: boolean },
): Promise<void> {
  const path = file ?? flags.fabric;
  if (path === undefined) throw new InputError('name the fabric file');
  const fabric = await readFabric(path);
  if (flags.svg !== undefined) await writeFile(flags.svg, drawFabric(fabric));
  print(flags, review(fabric), describe);
}
