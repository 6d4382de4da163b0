/** What agents know and say of fifo switches. Each host claims rates from one agent, the arbiter, which answers with budgets. */
import * as z from 'zod';
import { nameField } from '../model/input/fields.js';

/** In place of a host's name: the gateways, and wherever scattered traffic goes. */
export const OUTSIDE = '>';
export const SCATTERED = '?';

/**
 * A pair with over this rate is large, and the host that receives it can say so. Traffic of no large pair is
 * scattered: it is multicast, not IP, or spread over many addresses.
 */
export const largePairBpsAt = (speedBps: number) => Math.max(1e6, speedBps / 100);

const amount = z.number().min(0);
const index = z.int().min(0);

export const fifoMapSchema = z.object({
  ports: z.array(z.object({ lendableBps: amount, bestEffortBps: amount })),
  nodes: z.array(
    z.object({
      name: nameField,
      /** Nodes that are cabled to the same switches have the same site. */
      site: index,
      uplinkBps: amount,
      /** For each of its links, the port at the other end, if that is a fifo port. */
      downlinks: z.array(index.nullable()),
      gateway: z.boolean().optional(),
    }),
  ),
  /** From each site to each: the fifo ports between switches, with the part of the traffic that may take each. */
  trunks: z.array(z.array(z.array(z.tuple([index, amount])))),
});
export type FifoMap = z.infer<typeof fifoMapSchema>;

/**
 * One host's lanes of one kind to one destination: [to, isBestEffort, hungryWeight, quietWeight, quietBps, sentBps]. A hungry
 * lane wants more than it has. A reserved lane weighs its guarantee, and a VM's best effort weighs 1 in all.
 */
const claimSchema = z.tuple([z.string(), z.boolean(), amount, amount, amount, amount]);
export type Claim = z.infer<typeof claimSchema>;

export const claimsSchema = z.object({
  sending: z.array(claimSchema),
  /** What arrives at the host that no sender has asked it about, and the part of that which is scattered. */
  unknownBps: amount,
  scatteredBps: amount,
  /** The part of what arrives that each of its links carries, if it has several. */
  shares: z.array(amount).optional(),
});
export type Claims = z.infer<typeof claimsSchema>;

/** [to, isBestEffort, what the hungry lanes may send together, the most for a unit of weight]. With null, there is no limit. */
export const budgetSchema = z.tuple([z.string(), z.boolean(), amount.nullable(), amount.nullable()]);
export type Budget = z.infer<typeof budgetSchema>;

export const arbitrationSchema = z.object({
  claims: claimsSchema.optional(),
  budgets: z.array(budgetSchema).optional(),
});
export type Arbitration = z.infer<typeof arbitrationSchema>;
