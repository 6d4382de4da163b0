/** What a switch agent and the allocator say to each other. Each request is answered under its generation. */
import * as z from 'zod';
import { DRIVERS, MAX_WEIGHT } from '../model/capabilities.js';
import { PORT_NAME } from '../model/fabric-schema.js';
import { ipField } from '../model/ip.js';
import { generationSchema } from './generation.js';
import { problemSchema } from './problems/problem.js';

const count = z.int().min(0);
const dscp = z.int().min(1).max(63);
const index = count.max(63);
const text = z.string().max(1000);
const port = z.string().regex(PORT_NAME);

const queueSchema = z.object({
  kind: z.enum(['system', 'shared', 'dedicated']),
  weight: z.int().min(1).max(MAX_WEIGHT),
  dscp: dscp.optional(),
  index: index.optional(),
});

const pinsSchema = z.array(z.object({ port, addresses: z.array(ipField) }));

/** An order does not say where the switch is: an agent configures only what its own flags name. */
export const orderSchema = z.object({
  generation: generationSchema,
  device: z.object({
    driver: z.enum(DRIVERS),
    queues: index,
    reservedQueues: z.array(count),
    reservedWeight: count,
    replaceQdisc: z.boolean(),
    forwardsInSoftware: z.boolean().optional(),
  }),
  state: z.object({
    dscpPool: z.array(dscp),
    classes: z.array(z.object({ dscp, index })).optional(),
    /** A switch agent stores its order, and the first release's has none. */
    controlDscp: dscp.default(48),
    ports: z.array(
      z.object({
        name: port,
        speedBps: count,
        isGuess: z.boolean().optional(),
        bufferBytes: z.int().positive().optional(),
        queues: z.array(queueSchema),
        bestEffortWeight: count.max(MAX_WEIGHT).optional(),
        untrusted: z.boolean().optional(),
      }),
    ),
    pins: pinsSchema.optional(),
    isReleased: z.boolean().optional(),
  }),
});
export type Order = z.infer<typeof orderSchema>;

export const toSwitchSchema = z.discriminatedUnion('type', [
  orderSchema.extend({ type: z.literal('apply') }),
  z.object({ type: z.literal('measure'), generation: generationSchema }),
  z.object({ type: z.literal('refusal'), reason: text }),
]);
export type ToSwitch = z.infer<typeof toSwitchSchema>;

const queueMeasure = z.object({
  index: index.optional(),
  sentBps: count,
  drops: count,
  backloggedBps: count.optional(),
});

export const replySchema = z.object({
  type: z.literal('reply'),
  generation: generationSchema,
  error: text.optional(),
  changed: z.array(port).optional(),
  warnings: z.array(problemSchema).optional(),
  unpinned: pinsSchema.optional(),
  measures: z
    .array(z.object({ name: port, sentBps: count, queues: z.array(queueMeasure), bestEffort: queueMeasure.optional() }))
    .optional(),
});
export type Reply = z.infer<typeof replySchema>;

export const HEARTBEAT_MS = 1000;
/** `busy` is whether the switch agent has a request in hand, and `epoch` is that of its last order. */
export const heartbeatSchema = z.object({
  type: z.literal('heartbeat'),
  busy: z.boolean(),
  epoch: count.optional(),
  down: z.array(port).optional(),
});
export type FromSwitch = Reply | z.infer<typeof heartbeatSchema>;
