/**
 * A YAML or JSON text as numbered nodes, each with its line. A node's number is the index of the parser's event that
 * opens it, so a large file costs no tree of objects beside the values that are read from it.
 */
import { bisectRight } from 'd3-array';
import { EVENT_ID, getScalarValue, parseEvents, SCALAR_STYLE, YAMLException, type Event } from 'js-yaml';
import { InputError, present, quote } from '../errors.js';
import { MAX_DEPTH, MAX_VALUES } from './limits.js';

export type NodeId = number;

/** Every value but the first follows one of these. A colon inside a word, as in h1:eth0, starts none. */
const VALUE_MARK = /[,[{?]|(?<!\w):|:(?!\w)|-\s|\.\.\./g;

export class YamlTree {
  /** The contents of each document that has any. */
  readonly roots: NodeId[] = [];
  readonly #text: string;
  readonly #events: Event[];
  /** By node: the event that follows all of its own. */
  readonly #ends: Int32Array;
  readonly #anchored = new Map<NodeId, NodeId>();
  #lineStarts: number[] | undefined;

  constructor(
    private readonly file: string,
    text: string,
  ) {
    // People comment JSON with //, and put a closing bracket under its key, where YAML wants it further right.
    this.#text = text.replace(/^([ \t]*)\/\//gm, '$1#').replace(/^( *[\]}])/gm, ' $1');
    this.#events = this.#parse();
    this.#ends = new Int32Array(this.#events.length);
    this.#link();
  }

  /** "file:line". An empty value has no line of its own, and takes that of what comes before it. */
  placeOf(node: NodeId | undefined): string {
    let offset = -1;
    for (let id = node ?? 0; id > 0 && offset < 0; id--) offset = startOf(this.#at(id));
    return this.#placeAt(offset);
  }

  fault(node: NodeId | undefined, message: string): InputError {
    return new InputError(`${this.placeOf(node)}: ${message}`);
  }

  /** The node itself, or the one that an alias stands for. */
  resolve(node: NodeId): NodeId {
    return this.#anchored.get(node) ?? node;
  }

  kindOf(node: NodeId): 'list' | 'map' | 'scalar' {
    const { type } = this.#at(node);
    return type === EVENT_ID.SEQUENCE ? 'list' : type === EVENT_ID.MAPPING ? 'map' : 'scalar';
  }

  textOf(node: NodeId): string {
    const event = this.#at(node);
    return event.type === EVENT_ID.SCALAR ? getScalarValue(this.#text, event) : '';
  }

  isNull(node: NodeId): boolean {
    const event = this.#at(node);
    return (
      event.type === EVENT_ID.SCALAR && event.style === SCALAR_STYLE.PLAIN && /^(null|~)$/i.test(this.textOf(node))
    );
  }

  /** A list's items, or a map's keys. */
  childrenOf(node: NodeId): NodeId[] {
    const isMap = this.kindOf(node) === 'map';
    const children: NodeId[] = [];
    for (let child = node + 1; child < this.after(node) - 1; child = this.after(isMap ? this.after(child) : child))
      children.push(child);
    return children;
  }

  /** For a map's key, this is its value. */
  after(node: NodeId): NodeId {
    return present(this.#ends[node]);
  }

  #at(node: NodeId): Event {
    return present(this.#events[node]);
  }

  #placeAt(offset: number): string {
    if (!this.#lineStarts) {
      this.#lineStarts = [];
      for (let at = 0; (at = this.#text.indexOf('\n', at) + 1);) this.#lineStarts.push(at);
    }
    return `${this.file}:${bisectRight(this.#lineStarts, offset) + 1}`;
  }

  /** The parser cannot be stopped halfway, so values are counted first. */
  #parse(): Event[] {
    const marks = new RegExp(VALUE_MARK);
    for (let count = 1; marks.test(this.#text); count++) {
      if (count > MAX_VALUES)
        throw new InputError(`${this.#placeAt(marks.lastIndex - 1)}: has more than ${MAX_VALUES} values`);
    }
    try {
      return parseEvents(this.#text, { maxDepth: 2 * MAX_DEPTH });
    } catch (error) {
      if (!(error instanceof YAMLException)) throw error;
      const cause = error.reason.includes('maxDepth')
        ? `is nested more than ${MAX_DEPTH} deep`
        : `is not valid YAML or JSON: ${PLAINER_REASONS.get(error.reason) ?? error.reason}`;
      throw new InputError(`${this.#placeAt(error.mark?.position ?? 0)}: ${cause}`);
    }
  }

  #link(): void {
    const open: NodeId[] = [];
    const anchors = new Map<string, NodeId>();
    this.#events.forEach((event, id) => {
      this.#ends[event.type === EVENT_ID.POP ? present(open.pop()) : id] = id + 1;
      if (event.type === EVENT_ID.POP) return;
      if (open.length === 1 && (event.type !== EVENT_ID.SCALAR || this.textOf(id))) this.roots.push(id);
      if (event.type !== EVENT_ID.SCALAR && event.type !== EVENT_ID.ALIAS) open.push(id);
      if (event.type === EVENT_ID.DOCUMENT || event.anchorStart < 0) return;
      const name = this.#text.slice(event.anchorStart, event.anchorEnd);
      if (event.type !== EVENT_ID.ALIAS) anchors.set(name, id);
      else if (anchors.has(name)) this.#anchored.set(id, present(anchors.get(name)));
      else throw this.fault(id, `unknown anchor ${quote(name)}`);
    });
  }
}

const PLAINER_REASONS = new Map([
  ['deficient indentation', 'a bracket or a quote before this line is not closed, or the line is not indented enough'],
]);

function startOf(event: Event): number {
  if (event.type === EVENT_ID.SCALAR) return event.valueStart;
  if (event.type === EVENT_ID.ALIAS) return event.anchorStart;
  return 'start' in event ? event.start : -1;
}
