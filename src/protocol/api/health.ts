/** Whether a tenant has its guarantee, and has had it, as the HTTP API says so. */
import * as z from 'zod';
import { PROMISES } from '../problems/kind.js';
import { problemSchema } from '../problems/problem.js';

/** The gravest first. */
export const GAP_STATES = ['broken', 'unknown', 'pending'] as const;

const code = problemSchema.shape.code.describe('The kind of problem, as docs/troubleshooting.md lists them');
const cure = z.string().describe('What to do about it');
const node = z.string().optional().describe('The host, switch or port that it is about');

/** A gap as a record has it. A gap that an earlier release stored has no code. */
export const gapSchema = z.object({
  state: z
    .enum(GAP_STATES)
    .describe('broken: the promise is not kept. unknown: QShare cannot see. pending: a change is on its way.'),
  cause: z.string().describe('One word for the kind of cause, such as silent, uncovered, slow or starved'),
  code: z.string().optional(),
  node,
  reason: z.string().describe('A sentence'),
});
export type RecordedGap = z.infer<typeof gapSchema>;

export const currentGapSchema = gapSchema.extend({ code, cure }).meta({ id: 'Gap' });
export type Gap = z.infer<typeof currentGapSchema>;

export const problemDetailSchema = z
  .object({
    code,
    voids: z.enum(PROMISES).describe('What it takes from the tenants that it touches'),
    node,
    tenant: z.string().optional().describe('The only tenant that it touches, if there is just one'),
    message: z.string(),
    cure,
  })
  .meta({ id: 'Problem' });
export type ProblemDetail = z.infer<typeof problemDetailSchema>;

export const healthStateSchema = z.enum([...GAP_STATES, 'enforced']).describe('That of its gravest gap');
export type HealthState = z.infer<typeof healthStateSchema>;

/** Ranks states for sorting. A change that is on its way is no trouble. */
export const gravityOf = (state: HealthState) => (state === 'broken' ? 2 : Number(state === 'unknown'));

const time = z.string().describe('ISO 8601');
const ms = z.int();
const period = { from: time, to: time.nullable().describe('null while it lasts') };

export const tenantReportSchema = z
  .object({
    name: z.string(),
    from: time.describe('The start of the period, or when its record began if that is later'),
    to: time,
    kept: z
      .number()
      .nullable()
      .describe(
        'The share of the time in which it is known to have had its guarantee, from 0 to 1. null if its record has none of the period.',
      ),
    brokenMs: ms,
    unknownMs: ms,
    shortfalls: z.array(gapSchema.extend({ ...period, ms })),
    notCovered: z
      .array(z.object({ code: z.string(), reason: z.string(), ...period }))
      .describe('Traffic that its terms did not cover, of which kept says nothing'),
    days: z
      .array(z.object({ day: z.string(), brokenMs: ms, unknownMs: ms }))
      .describe('Older shortfalls, of which only the sums for each day in UTC are kept'),
  })
  .meta({ id: 'TenantReport' });
export type TenantReport = z.infer<typeof tenantReportSchema>;
