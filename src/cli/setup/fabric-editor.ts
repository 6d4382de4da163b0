/** Adds hosts to a fabric file, and keeps the operator's comments. What it had to guess is marked, and corrected later. */
import { isMap, isSeq, YAMLMap, YAMLSeq, type Document } from 'yaml';
import * as z from 'zod';
import { Refusal } from '../../model/errors.js';
import { fabricSchema, type FabricSpec } from '../../model/fabric-schema.js';
import { buildFabric } from '../../model/fabric.js';
import { parseDocument as parseChecked, scalar } from '../../model/input/document.js';
import { formatRate, writeRate } from '../../model/rate.js';
import type { Preset } from '../../model/service.js';
import { bytesOf, documentOf, keyIn } from './edited-file.js';
import type { Survey } from './survey.js';

const BLANK = `# After a change: qshare fabric reload
version: 1
hosts:
switches:
links:
`;
const GUESSED_HOST = ' guessed from another host, until this one joins';
const GUESSED_LINK = ' correct its ports and its speed, and then delete its last key';
const SUGGESTED = ' suggested from the slowest link; delete this comment to keep another figure';
const MARK = { guessed: 'true' };
const FIRST_SWITCH = 'switch1';
/** A host's orchestrator decides how many VMs it takes, so its slots are only an upper bound. */
const SLOTS = 1024;
/** Each service's share of the slowest host's link. Together they leave tenants a third of that link. */
const SHARES: Record<Preset, number> = { ceph: 0.25, corosync: 0.01, migration: 0.05, nfs: 0.1, iscsi: 0.1 };

type Section = 'hosts' | 'switches' | 'services';

export class FabricEditor {
  /** What this editor has had to guess, as sentences for the operator. */
  readonly guesses: string[] = [];
  readonly #document: Document;

  constructor(bytes: Buffer = Buffer.from(BLANK)) {
    this.#document = documentOf(bytes);
  }

  /** Throws if the file would not be a valid fabric. */
  toBytes(): Buffer {
    const bytes = bytesOf(this.#document);
    parseChecked('the fabric with this host', bytes, fabricSchema, buildFabric);
    return bytes;
  }

  /** A host that the operator has described stays as described, unless a link of its own is still marked as a guess. */
  addHost({ name, bond, links }: Survey, isGuess = false): void {
    const hosts = this.#section('hosts');
    const cables = this.#links();
    const isOwn = (link: unknown) => endsOf(link).some((end) => end.startsWith(`${name}:`));
    const known = hosts.get(name, true);
    const isDescribed = known !== undefined && known.comment !== GUESSED_HOST;
    if (known && isGuess) return;
    if (isDescribed && !cables.items.some((link) => isOwn(link) && isMarked(link))) return;
    if (this.#section('switches').has(name))
      throw new Refusal(`${name} is the name of a switch; give another with --host`);
    const entry = isMap(known) ? known : this.#inline({ slots: String(SLOTS) });
    if (bond) entry.set('bond', bond);
    else entry.delete('bond');
    if (!isDescribed) entry.comment = isGuess ? GUESSED_HOST : null;
    hosts.set(name, entry);

    cables.items = cables.items.filter((link) => !isOwn(link));
    for (const { port, speedBps, to } of links) {
      // A host that is cabled straight to another hears that one, and no switch.
      const far = to && !hosts.has(to.node) ? to : undefined;
      const device = far?.node ?? this.#switchNames()[0] ?? FIRST_SWITCH;
      this.#addSwitch(device, speedBps);
      const farPort = far && !isGuess ? far.port : `${name}-${port}`.slice(-63).replace(/^[^a-z\d]+/i, '');
      const ends = [`${name}:${port}`, `${device}:${farPort}`];
      cables.add(this.#inline({ ends, speed: writeRate(speedBps), ...(isGuess && MARK) }));
      if (isGuess)
        this.guesses.push(`${name}:${port} leads to ${device} at ${formatRate(speedBps)}. Its join corrects that.`);
      else if (!far) this.guesses.push(`${name}:${port} leads to ${device}. No switch answered there by LLDP.`);
    }
  }

  /** A service needs two hosts. Those that were suggested before follow the slowest link too. */
  suggestServices(presets: Preset[]): void {
    const { hosts, links } = this.#spec();
    if (Object.keys(hosts).length < 2) return;
    const uplinks = links.filter(({ ends }) => ends.some(({ node }) => Object.hasOwn(hosts, node)));
    const slowestBps = Math.min(...uplinks.map(({ speed }) => speed));
    for (const [preset, share] of Object.entries(SHARES)) {
      const known = this.#document.getIn(['services', preset], true);
      if (isMap(known) ? known.comment !== SUGGESTED : !presets.some((each) => each === preset)) continue;
      const guarantee = writeRate(1e6 * Math.ceil((share * slowestBps) / 1e6));
      this.#section('services').set(preset, this.#inline({ preset, guarantee }, SUGGESTED));
    }
  }

  /** The services are left out, since they may be why it is not valid yet. */
  #spec(): FabricSpec {
    const copy = this.#document.clone();
    copy.delete('services');
    return parseChecked('the fabric', bytesOf(copy), fabricSchema, (spec) => spec).value;
  }

  #addSwitch(name: string, speedBps: number): void {
    const [first] = this.#switchNames();
    if (this.#section('switches').has(name)) return;
    this.#section('switches').set(name, this.#inline({ driver: 'fifo' }));
    if (first === undefined) return;
    const ends = [`${first}:to-${name}`, `${name}:to-${first}`];
    this.#links().add(this.#inline({ ends, speed: writeRate(speedBps), ...MARK }, GUESSED_LINK));
    this.guesses.push(
      `A cable of ${formatRate(speedBps)} joins ${first} and ${name}. Guarantees are not protected on it until you ` +
        'correct it in the fabric file, delete its "guessed: true", and run "qshare fabric reload".',
    );
  }

  #switchNames(): string[] {
    return this.#section('switches').items.map(({ key }) => String(key));
  }

  #inline(value: object, comment?: string): YAMLMap {
    return Object.assign(this.#document.createNode(value, { flow: true }) as YAMLMap, { comment });
  }

  #section(name: Section): YAMLMap {
    const found = this.#document.get(keyIn(this.#document, name), true);
    const section = isMap(found) ? found : new YAMLMap();
    this.#document.set(keyIn(this.#document, name), section);
    return section;
  }

  #links(): YAMLSeq {
    const found = this.#document.get(keyIn(this.#document, 'links'), true);
    const links = isSeq(found) ? found : new YAMLSeq();
    this.#document.set(keyIn(this.#document, 'links'), links);
    return links;
  }
}

const isMarked = (link: unknown) => isMap(link) && scalar(String(link.get('guessed')), z.boolean()) === true;

function endsOf(link: unknown): string[] {
  const ends: unknown = isMap(link) && link.get('ends');
  return isSeq(ends) ? ends.items.map(String) : [];
}
