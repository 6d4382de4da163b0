/** Problems and gaps, each with its code, and the cure for each code. */
import type { TenantStatus } from '../../protocol/api/answers.js';
import type { Gap, ProblemDetail } from '../../protocol/api/health.js';
import { paint, printable } from './output.js';

export function formatProblem({ code, message, voids }: Pick<ProblemDetail, 'code' | 'message' | 'voids'>): string {
  const line = `${printable(message)} [${code}]`;
  return voids === 'coverage' ? line : paint('red', line);
}

export const lastingGapsOf = ({ gaps }: TenantStatus) => gaps.filter(({ state }) => state !== 'pending');

/** A gap's reason calls its tenant "it". Among other tenants' lines, the tenant needs its name. */
function sentenceOf({ name }: TenantStatus, { code, reason }: Gap): string {
  return code === 'starved' ? `${name}: ${reason}` : reason.replace(/^It /, `${name} `);
}

/** Why a tenant is not enforced. A line about a host or a switch is the same for all of its tenants. */
export function gapLinesOf(tenant: TenantStatus): string[] {
  const { name, uncovered = [] } = tenant;
  const line = (code: Gap['code'], message: string) => formatProblem({ code, message, voids: 'guarantee' });
  return [
    ...uncovered.map(({ host, vm, reason }) => line('uncovered', `${vm} on ${host} is not covered: ${name} ${reason}`)),
    ...lastingGapsOf(tenant).flatMap((gap) =>
      gap.code === 'uncovered' ? [] : line(gap.code, sentenceOf(tenant, gap)),
    ),
  ];
}

export function formatCures(problems: Pick<ProblemDetail, 'code' | 'cure'>[]): string {
  const cures = [...new Map(problems.map(({ code, cure }) => [code, cure]))];
  const lines = cures.map(([code, cure]) => `${code}: ${printable(cure)}`);
  return lines.length ? [paint('cyan', 'What to do'), ...lines].join('\n') : '';
}
