/** Adds hosts to a fabric file, and keeps the operator's comments. What it had to guess is marked, and corrected later. */
import { isMap, isSeq, parseDocument, YAMLMap, YAMLSeq, type Document } from 'yaml';
import { Refusal } from '../../model/errors.js';
import { fabricSchema, type FabricSpec } from '../../model/fabric-schema.js';
import { buildFabric } from '../../model/fabric.js';
import { parseDocument as parseChecked } from '../../model/input/document.js';
import { writeRate } from '../../model/rate.js';
import type { Preset } from '../../model/service.js';
import type { Survey } from './survey.js';

const BLANK = `# After a change: qshare fabric reload
version: 1
hosts:
switches:
links:
`;
const GUESSED_HOST = ' guessed from another host, until this one joins';
const GUESSED_LINK = ' guessed: correct its ports and its speed';
const SUGGESTED = ' suggested from the slowest link; delete this comment to keep another figure';
const FIRST_SWITCH = 'switch1';
/** Their orchestrator decides how many VMs they take, so this is only a ceiling. */
const SLOTS = 1024;
/** Of the slowest host's link. Together they leave tenants a third of it. */
const SHARES: Record<Preset, number> = { ceph: 0.25, corosync: 0.01, migration: 0.05, nfs: 0.1, iscsi: 0.1 };

type Section = 'hosts' | 'switches' | 'services';

export class FabricEditor {
  readonly #document: Document;

  constructor(text = BLANK) {
    this.#document = parseDocument(text, { schema: 'failsafe' });
  }

  /** Throws if that would not be a valid fabric. */
  toString(): string {
    const text = this.#document.toString({ lineWidth: 0 });
    parseChecked('the fabric with this host', Buffer.from(text), fabricSchema, buildFabric);
    return text;
  }

  /** A host that the operator has described stays as described. */
  addHost({ name, bond, links }: Survey, isGuess = false): void {
    const hosts = this.#section('hosts');
    const known = hosts.get(name, true);
    if (known && known.comment !== GUESSED_HOST) return;
    if (this.#section('switches').has(name))
      throw new Refusal(`${name} is the name of a switch; give another with --host`);
    hosts.set(name, this.#inline({ slots: String(SLOTS), ...(bond && { bond }) }, isGuess ? GUESSED_HOST : undefined));
    const cables = this.#links();
    cables.items = cables.items.filter((link) => !endsOf(link).some((end) => end.startsWith(`${name}:`)));
    for (const { port, speedBps, to } of links) {
      // A host that is cabled straight to another hears that one, and no switch.
      const far = to && !hosts.has(to.node) ? to : undefined;
      const device = far?.node ?? this.#switchNames()[0] ?? FIRST_SWITCH;
      this.#addSwitch(device, speedBps);
      const farPort = far && !isGuess ? far.port : `${name}-${port}`.slice(-63).replace(/^[^a-z\d]+/i, '');
      cables.add(this.#inline({ ends: [`${name}:${port}`, `${device}:${farPort}`], speed: writeRate(speedBps) }));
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
    return parseChecked('the fabric', Buffer.from(copy.toString()), fabricSchema, (spec) => spec).value;
  }

  #addSwitch(name: string, speedBps: number): void {
    const [first] = this.#switchNames();
    if (this.#section('switches').has(name)) return;
    this.#section('switches').set(name, this.#inline({ driver: 'fifo' }));
    if (first === undefined) return;
    const ends = [`${first}:to-${name}`, `${name}:to-${first}`];
    this.#links().add(this.#inline({ ends, speed: writeRate(speedBps) }, GUESSED_LINK));
  }

  #switchNames(): string[] {
    return this.#section('switches').items.map(({ key }) => String(key));
  }

  #inline(value: object, comment?: string) {
    return Object.assign(this.#document.createNode(value, { flow: true }), { comment });
  }

  /** As the file spells it, since keys match in any letter case. */
  #keyOf(name: string): string {
    const { contents } = this.#document;
    const keys = isMap(contents) ? contents.items.map(({ key }) => String(key)) : [];
    return keys.find((key) => key.toLowerCase() === name) ?? name;
  }

  #section(name: Section): YAMLMap {
    const found = this.#document.get(this.#keyOf(name), true);
    const section = isMap(found) ? found : new YAMLMap();
    this.#document.set(this.#keyOf(name), section);
    return section;
  }

  #links(): YAMLSeq {
    const found = this.#document.get(this.#keyOf('links'), true);
    const links = isSeq(found) ? found : new YAMLSeq();
    this.#document.set(this.#keyOf('links'), links);
    return links;
  }
}

function endsOf(link: unknown): string[] {
  const ends: unknown = isMap(link) && link.get('ends');
  return isSeq(ends) ? ends.items.map(String) : [];
}
