import * as z from 'zod';

export const PROBINGS = ['off', 'conservative', 'aggressive'] as const;

/** How spare bandwidth reaches shared tenants. "periodic" with "off" is the paper's QShare. */
export const policySchema = z.object({ promotion: z.enum(['on-demand', 'periodic']), probing: z.enum(PROBINGS) });

export type Policy = z.output<typeof policySchema>;
