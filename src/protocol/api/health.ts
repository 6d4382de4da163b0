/** Whether a tenant has its guarantee, and has had it, as the HTTP API says so. */
import * as z from 'zod';

/** The gravest first. */
export const GAP_STATES = ['broken', 'unknown', 'pending'] as const;

export const gapSchema = z
  .object({
    state: z
      .enum(GAP_STATES)
      .describe('broken: the promise is not kept. unknown: QShare cannot see. pending: a change is on its way.'),
    cause: z.string().describe('One word for the kind of cause, such as silent, uncovered, slow or starved'),
    node: z.string().optional().describe('The host, switch or port that it is about'),
    reason: z.string().describe('A sentence'),
  })
  .meta({ id: 'Gap' });
export type Gap = z.infer<typeof gapSchema>;

export const healthStateSchema = z.enum([...GAP_STATES, 'enforced']).describe('That of its gravest gap');
export type HealthState = z.infer<typeof healthStateSchema>;

/** For sorting. A change that is on its way is no trouble. */
export const gravityOf = (state: HealthState) => (state === 'broken' ? 2 : Number(state === 'unknown'));

const time = z.string().describe('ISO 8601');
const ms = z.int();

export const tenantReportSchema = z
  .object({
    name: z.string(),
    from: time.describe('The start of the period, or when its record began if that is later'),
    to: time,
    kept: z.number().describe('The share of the time in which it is known to have had its guarantee, from 0 to 1'),
    brokenMs: ms,
    unknownMs: ms,
    shortfalls: z.array(gapSchema.extend({ from: time, to: time.nullable().describe('null while it lasts'), ms })),
    days: z
      .array(z.object({ day: z.string(), brokenMs: ms, unknownMs: ms }))
      .describe('Older shortfalls, of which only the sums for each day in UTC are kept'),
  })
  .meta({ id: 'TenantReport' });
export type TenantReport = z.infer<typeof tenantReportSchema>;
