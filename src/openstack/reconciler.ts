/**
 * openstack/ turns Neutron's minimum-bandwidth rules into tenants. It is a client of both, and keeps no state of its own.
 *
 * A guarantee goes only on Neutron's word that its port has no rule. A port that is merely missing from a list keeps its
 * entry, which costs nothing: an entry reserves only while its VM runs.
 */
import { isDeepStrictEqual } from 'node:util';
import { InputError, messageOf, Refusal } from '../model/errors.js';
import { namesOf, type OwnGuarantee } from '../model/tenant.js';
import { isFromNeutron, NEUTRON_DESCRIPTION } from '../model/tenants/neutron.js';
import type { AllocatorClient } from '../protocol/api/allocator-client.js';
import type { TenantStatus } from '../protocol/api/answers.js';
import type { Neutron } from './neutron.js';
import { policySchema, portSchema, rulesOf, type Rules } from './rules.js';

/** An entry whose port has been missing for so long, and whose VM does not run, is that of a deleted port. */
export const FORGET_MS = 3_600_000;

type Interfaces = Record<string, OwnGuarantee>;

export interface Round {
  /** How many ports Neutron listed. */
  ports: number;
  changes: { project: string; change: 'added' | 'changed' | 'removed'; interfaces: number }[];
  problems: string[];
}

/** The tenant's own rates count only for "tenant room". They are those of its smallest port. */
function termsOf(interfaces: Interfaces) {
  const all = Object.values(interfaces);
  const outsides = all.flatMap(({ outside }) => outside ?? []);
  return {
    interfaces,
    ...(all.length && { guarantee: Math.min(...all.map(({ guarantee }) => guarantee)) }),
    outside: outsides.length ? Math.min(...outsides) : null,
  };
}

const isRaised = (from: OwnGuarantee, to: OwnGuarantee) =>
  (['guarantee', 'inbound', 'outside'] as const).some((key) => (to[key] ?? 0) > (from[key] ?? 0));

const isOperators = (tenant: TenantStatus) => (tenant.aliases ?? tenant.limit ?? tenant.maxVms) !== undefined;

export class Reconciler {
  /** By interface: since when Neutron has not listed its port. */
  #missingSinceMs = new Map<string, number>();

  constructor(
    private readonly neutron: Pick<Neutron, 'list'>,
    private readonly allocator: AllocatorClient,
    private readonly options: { outsideShare: number; dryRun?: boolean | undefined },
  ) {}

  /** A round that cannot read both sides whole throws, and has changed nothing. One project's refusal holds up no other. */
  async run(nowMs = performance.now()): Promise<Round> {
    const ports = await this.neutron.list('ports', portSchema);
    const rules = rulesOf(ports, await this.neutron.list('qos/policies', policySchema), this.options.outsideShare);
    const { tenants } = await this.allocator.list();
    const byName = new Map(tenants.flatMap((tenant) => namesOf(tenant).map((name) => [name, tenant])));
    const ours = tenants.filter(isFromNeutron);
    const projectOf = (tenant: TenantStatus) => namesOf(tenant).find((name) => rules.has(name)) ?? tenant.name;
    this.#noteMissing(ours, rules, nowMs);

    const round: Round = { ports: ports.length, changes: [], problems: [] };
    for (const project of new Set([...ours.map(projectOf), ...rules.keys()])) {
      const tenant = byName.get(project);
      try {
        await this.#settle(project, tenant, this.#wanted(tenant, rules.get(project), nowMs), round);
      } catch (error) {
        if (!(error instanceof Refusal || error instanceof InputError)) throw error;
        round.problems.push(messageOf(error));
      }
    }
    return round;
  }

  #noteMissing(tenants: TenantStatus[], rules: Rules, nowMs: number): void {
    const listed = new Set([...rules.values()].flatMap((interfaces) => [...interfaces.keys()]));
    const missing = tenants.flatMap(({ interfaces = {}, covered = {}, uncovered = [] }) => {
      const running = new Set([...Object.values(covered).flat(), ...uncovered.map(({ vm }) => vm)]);
      return Object.keys(interfaces).filter((id) => !listed.has(id) && !running.has(id));
    });
    this.#missingSinceMs = new Map(missing.map((id) => [id, this.#missingSinceMs.get(id) ?? nowMs]));
  }

  #wanted(tenant: TenantStatus | undefined, listed: ReturnType<Rules['get']>, nowMs: number): Interfaces {
    const kept = Object.entries(isFromNeutron(tenant) ? (tenant?.interfaces ?? {}) : {}).filter(
      ([id]) => nowMs - (this.#missingSinceMs.get(id) ?? nowMs) < FORGET_MS,
    );
    const all = [...new Map<string, OwnGuarantee | null>([...kept, ...(listed ?? [])])];
    return Object.fromEntries(all.flatMap(([id, rates]) => (rates ? [[id, rates]] : [])));
  }

  async #settle(project: string, tenant: TenantStatus | undefined, wanted: Interfaces, round: Round): Promise<void> {
    const interfaces = Object.keys(wanted).length;
    const make = async (change: Round['changes'][number]['change'], request: () => Promise<unknown>) => {
      if (!this.options.dryRun) await request();
      round.changes.push({ project, change, interfaces });
    };
    if (!tenant) {
      const { guarantee, outside } = termsOf(wanted);
      if (!guarantee) return;
      const terms = { guarantee, interfaces: wanted, ...(outside && { outside }) };
      return make('added', () =>
        this.allocator.add({ name: project, description: NEUTRON_DESCRIPTION, vms: 'auto', ...terms }),
      );
    }
    if (!isFromNeutron(tenant)) {
      if (!interfaces) return;
      throw new Refusal(
        `project ${project} is the tenant "${tenant.name}", which was made by hand, so its rules are not used`,
      );
    }
    if (!interfaces && !isOperators(tenant)) return make('removed', () => this.allocator.remove(tenant.name));
    if (!isDeepStrictEqual(tenant.interfaces, wanted)) await make('changed', () => this.#change(tenant, wanted));
  }

  /** A rule that was raised past the room that there is, or past the tenant's limit, keeps its old rate, and the project's other changes go through. */
  async #change({ name, interfaces: before = {} }: TenantStatus, wanted: Interfaces): Promise<void> {
    try {
      await this.allocator.resize(name, termsOf(wanted));
    } catch (error) {
      const unraised = Object.fromEntries(
        Object.entries(wanted).map(([id, rates]) => [
          id,
          before[id] && isRaised(before[id], rates) ? before[id] : rates,
        ]),
      );
      if ((error instanceof Refusal || error instanceof InputError) && !isDeepStrictEqual(unraised, before))
        await this.allocator.resize(name, termsOf(unraised));
      throw error;
    }
  }
}
