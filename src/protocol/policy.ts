import * as z from 'zod';
import { PROBINGS } from '../agent/datapath/lanes.js';

/** How spare bandwidth reaches shared tenants. "periodic" with "off" is the paper's QShare. */
export const policySchema = z.object({ promotion: z.enum(['on-demand', 'periodic']), probing: z.enum(PROBINGS) });

export type Policy = z.output<typeof policySchema>;
