/** What a problem means for a promise. Every gap and every state of health is made here, from the table alone. */
import { GAP_STATES, type Gap, type HealthState, type ProblemDetail } from '../api/health.js';
import { HOST_PROBLEMS } from './host.js';
import type { ProblemKind } from './kind.js';
import { PROBLEMS, type Problem, type ProblemCode } from './problem.js';

const STATES: Record<ProblemKind['voids'], Gap['state'] | undefined> = {
  guarantee: 'broken',
  certainty: 'unknown',
  change: 'pending',
  coverage: undefined,
  nothing: undefined,
};

/** A problem, with the host, switch or port that it is about. */
export interface Located extends Problem {
  node?: string | undefined;
}

const kindOf = (code: ProblemCode): ProblemKind => PROBLEMS[code];

export const causeOf = (code: ProblemCode) => kindOf(code).cause ?? (code in HOST_PROBLEMS ? 'failing' : code);

export const voidsPromise = ({ code }: Problem) => STATES[kindOf(code).voids] !== undefined;

export const failsCheck = ({ code }: Pick<Problem, 'code'>) => kindOf(code).failsCheck === true;

export function detailOf({ code, node, tenant, message }: Located): ProblemDetail {
  const { voids, cure } = kindOf(code);
  return { code, voids, node, tenant, message, cure };
}

/** Undefined for a problem that leaves the guarantee whole. */
export function gapOf({ code, node, message }: Located): Gap | undefined {
  const { voids, cure } = kindOf(code);
  const state = STATES[voids];
  return state && { state, cause: causeOf(code), code, node, reason: message, cure };
}

export const gravestFirst = <G extends Gap>(gaps: G[]) =>
  GAP_STATES.flatMap((state) => gaps.filter((gap) => gap.state === state));

export const healthOf = (gaps: Gap[]): HealthState => gravestFirst(gaps)[0]?.state ?? 'enforced';
