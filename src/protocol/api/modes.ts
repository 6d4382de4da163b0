/** `qshare mode`, as the HTTP API has it. */
import * as z from 'zod';
import { nameField } from '../../model/input/fields.js';
import { modeSchema } from '../mode.js';

export const modeRequestSchema = z.strictObject({
  mode: modeSchema,
  host: nameField.optional().describe('Only this host or gateway. The default is the fabric.'),
  force: z.boolean().default(false).describe('Enforce in spite of problems that would void a promise'),
});
export type ModeRequest = z.output<typeof modeRequestSchema>;

const followerSchema = z.object({
  name: z.string(),
  mode: modeSchema.describe('The mode that it is to be in'),
  followed: z.boolean().describe('It has confirmed that mode'),
  problems: z.array(z.string()).describe('Each names it'),
});
export type Follower = z.infer<typeof followerSchema>;

export const modeStatusSchema = z
  .object({
    mode: modeSchema.describe("The fabric's"),
    hosts: z
      .array(followerSchema.extend({ own: z.boolean().describe('It has been given a mode of its own') }))
      .describe('Hosts, and gateways that have an agent'),
    switches: z.array(followerSchema).describe('Those that QShare writes to'),
  })
  .meta({ id: 'ModeStatus' });
export type ModeStatus = z.infer<typeof modeStatusSchema>;
