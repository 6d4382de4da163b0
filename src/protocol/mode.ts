import * as z from 'zod';

/** In `observe`, hosts only count. In `off`, hosts and switches are as QShare found them. */
export const MODES = ['observe', 'enforce', 'off'] as const;
export const modeSchema = z.enum(MODES);
export type Mode = z.infer<typeof modeSchema>;
