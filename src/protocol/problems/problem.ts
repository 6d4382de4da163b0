/**
 * protocol/problems/ lists all that can go wrong. Each kind of problem has a code, the promise that it voids, and a cure.
 */
import * as z from 'zod';
import { nameField } from '../../model/input/fields.js';
import { FABRIC_PROBLEMS } from './fabric.js';
import { HOST_PROBLEMS } from './host.js';

export const PROBLEMS = { ...HOST_PROBLEMS, ...FABRIC_PROBLEMS };
export type ProblemCode = keyof typeof PROBLEMS;

export const problemSchema = z.object({
  code: z.enum(Object.keys(PROBLEMS) as ProblemCode[]),
  message: z.string().max(1000),
  /** The only tenant that it touches, if there is just one. */
  tenant: nameField.optional(),
  /** The other hosts that it is about, such as those that do not answer. */
  peers: z.array(nameField).optional(),
});
export type Problem = z.infer<typeof problemSchema>;

export const messagesOf = (problems: Problem[]) => problems.map(({ message }) => message);
