/**
 * switches/sonic/ merges QShare's queues into the QoS that SONiC already has.
 *
 * A SONiC switch, through CONFIG_DB. The hardware's own errors never reach a writer, so it cannot report them.
 */
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { Problem } from '../../protocol/problems/problem.js';
import { throwAny, type Device, type SwitchDriver, type SwitchListener, type SwitchState } from '../driver.js';
import { isHere } from '../iproute.js';
import {
  commandsBetween,
  editsBetween,
  isOwn,
  journalAfter,
  OWN,
  rewritesAfter,
  singlesOf,
  without,
  type Config,
} from './config.js';
import { readJournal, writeJournal } from './journal.js';
import { merge, TABLES } from './merge.js';
import type { Database } from './redis.js';

const APPL_DB = 0;
const CONFIG_DB = 4;
const DEFAULT_SOCKET = '/var/run/redis/redis.sock';
const PATTERNS = TABLES.map((table) => `${table}|*`);
/** How long orchagent is given to act on a write. */
const SETTLE_MS = 300;
const POLL_MS = 250;

export class SonicDriver implements SwitchDriver {
  readonly #journalPath: string;
  #warnings: string[] = [];
  #deleted: string[] = [];

  constructor(
    private readonly device: Device,
    stateDir: string,
  ) {
    this.#journalPath = join(stateDir, `sonic-${device.name}.json`);
  }

  apply(state: SwitchState): Promise<string[]> {
    return this.#connect(CONFIG_DB, async (db) => {
      const { journal, current, original, config, problems } = await this.#merge(db, state);
      const edits = editsBetween(original, config).filter(({ key }) => !isOwn(key));

      const during = journalAfter(journal, edits, false);
      const after = journalAfter(journal, edits, true);
      if (!isDeepStrictEqual(during, journal)) writeJournal(this.#journalPath, during);
      const commands = await this.#write(db, current, config);
      if (!isDeepStrictEqual(after, during)) writeJournal(this.#journalPath, after);
      throwAny(problems);
      return [
        ...new Set(commands.flatMap(([, key = '']) => singlesOf(key).map((single) => single.split('|')[1] ?? ''))),
      ];
    });
  }

  preview(state: SwitchState): Promise<string[]> {
    return this.#connect(CONFIG_DB, async (db) => {
      const { current, config, problems } = await this.#merge(db, state);
      throwAny(problems);
      return commandsBetween(current, config).map((words) => words.join(' '));
    });
  }

  remove(): Promise<void> {
    return this.#connect(CONFIG_DB, async (db) => {
      const current = await db.read(PATTERNS);
      const original = without(current, readJournal(this.#journalPath));
      if ([...original.values()].some((fields) => Object.values(fields).some((value) => value.includes(OWN)))) {
        throw new Error(`${this.#journalPath} does not say what the switch had before; run "config qos reload" on it`);
      }
      if (!current.size) throw new Error('its CONFIG_DB is empty, as during "config reload"; try again after that');
      await this.#write(db, current, original);
      writeJournal(this.#journalPath, []);
    });
  }

  warnings(): Problem[] {
    return this.#warnings.map((message) => ({ code: 'switch-unsafe', message }));
  }

  watch(listener: SwitchListener): () => void {
    let timer: NodeJS.Timeout | undefined;
    let last = '';
    let stopped = false;
    const look = async () => {
      const ports = await this.#connect(APPL_DB, (db) => db.read(['PORT_TABLE:*', 'LAG_TABLE:*'])).catch(
        () => undefined,
      );
      if (stopped) return;
      timer = setTimeout(() => void look(), POLL_MS);
      const isDown = (name: string) =>
        (ports?.get(`PORT_TABLE:${name}`) ?? ports?.get(`LAG_TABLE:${name}`))?.oper_status === 'down';
      const down = ports && this.device.ports.map(({ name }) => name).filter(isDown);
      const now = JSON.stringify({ down });
      if (now !== last) listener(down);
      last = now;
    };
    void look();
    return () => {
      stopped = true;
      clearTimeout(timer);
    };
  }

  /** Reads the switch, and works out the `config` that gives it `state`. */
  async #merge(db: Database, state: SwitchState) {
    const problems: string[] = [];
    const journal = readJournal(this.#journalPath);
    const current = await db.read(PATTERNS);
    const original = without(current, journal);
    const { config, warnings } = merge(original, current, this.device, state, problems);
    this.#warnings = warnings;
    return { journal, current, original, config, problems };
  }

  /** A busy orchagent may see the second write together with the first, so the next `apply` makes it once more. */
  async #write(db: Database, from: Config, to: Config): Promise<string[][]> {
    const commands = commandsBetween(from, to);
    const deleted = commands.flatMap(([command, key = '']) => (command === 'DEL' ? key : []));
    const rewrites = rewritesAfter(deleted, to);
    await db.write([...commands, ...rewritesAfter(this.#deleted, to)]);
    this.#deleted = deleted;
    if (rewrites.length) {
      await sleep(SETTLE_MS);
      await db.write(rewrites);
    }
    return commands;
  }

  async #connect<T>(database: number, job: (db: Database) => Promise<T>): Promise<T> {
    const { redis = isHere(this.device) ? DEFAULT_SOCKET : undefined } = this.device;
    if (!redis)
      throw new Error('the fabric does not say where this switch is; give it remote: true, or redis: ADDRESS');
    return (await import('./redis.js')).withDatabase(redis, database, job);
  }
}
