/** A service is a tenant whose members are hosts, and whose traffic is whatever of their own it matches. */
import * as z from 'zod';
import { parsePrefix } from './ip.js';
import { InputError, quote } from './errors.js';
import { countField, descriptionField, listField, nameField, rateField } from './input/fields.js';
import { QS_MAX_RULES } from './kernel/constants.js';

/** A host tries the rules in turn for each of its packets. */
export const MAX_RULES = QS_MAX_RULES;

/** The ports that each program uses unless it is told otherwise. */
export const PRESETS = {
  ceph: { tcp: ['3300', '6789', '6800-7568'] },
  corosync: { udp: ['5405-5412'] },
  /** libvirt's range, and Proxmox's when its migration is not tunnelled through SSH. */
  migration: { tcp: ['49152-49215', '60000-60050'] },
  nfs: { tcp: ['2049'], udp: ['2049'] },
  iscsi: { tcp: ['3260'] },
};
export type Preset = keyof typeof PRESETS;
export const PRESET_NAMES = Object.keys(PRESETS) as [Preset, ...Preset[]];

function parsePorts(text: string): string {
  const [, first, last = first] = /^(\d{1,5})(?:\s*[-–:]\s*(\d{1,5}))?$/.exec(text) ?? [];
  const low = Number(first);
  const high = Number(last);
  if (!(low >= 1 && low <= high && high <= 65535))
    throw new InputError(`${quote(text)} is not a port from 1 to 65535, or a range of them like 6800-7300`);
  return low === high ? String(low) : `${low}-${high}`;
}

export const matchSchema = z.strictObject({
  tcp: listField(parsePorts).optional(),
  udp: listField(parsePorts).optional(),
  subnet: listField(parsePrefix).optional(),
  dscp: countField(1, 63).optional(),
});

/** A packet must have one of the ports at either end, be for one of the subnets, and have the DSCP, of those that are given. */
export type Match = z.output<typeof matchSchema>;

export const serviceSchema = z.strictObject({
  description: descriptionField.optional(),
  preset: z.enum(PRESET_NAMES).optional(),
  match: matchSchema.optional(),
  guarantee: rateField,
  hosts: z.array(nameField).optional(),
});

/** Ports that are given beside a preset are added to its own. */
export function matchOf({ preset, match = {} }: z.output<typeof serviceSchema>): Match {
  const usual: Match = preset ? PRESETS[preset] : {};
  const merged = { ...match };
  for (const protocol of ['tcp', 'udp'] as const) {
    if (usual[protocol]) merged[protocol] = [...new Set([...usual[protocol], ...(match[protocol] ?? [])])];
  }
  return merged;
}

export interface MatchRule {
  subnet: string | undefined;
  dscp: number | undefined;
  ports: { protocol: 'tcp' | 'udp'; first: number; last: number } | undefined;
}

/** The match as rules of one range and one subnet each. */
export function rulesOf(match: Match): MatchRule[] {
  const ranges = (['tcp', 'udp'] as const).flatMap((protocol) =>
    (match[protocol] ?? []).map((range) => {
      const [first = 0, last = first] = range.split('-').map(Number);
      return { protocol, first, last };
    }),
  );
  return (match.subnet ?? [undefined]).flatMap((subnet) =>
    (ranges.length ? ranges : [undefined]).map((ports) => ({ subnet, dscp: match.dscp, ports })),
  );
}

export function formatMatch({ tcp, udp, subnet, dscp }: Match): string {
  const parts = { TCP: tcp, UDP: udp, to: subnet, DSCP: dscp === undefined ? undefined : [dscp] };
  return Object.entries(parts)
    .flatMap(([name, values]) => (values ? `${name} ${values.join(', ')}` : []))
    .join('; ');
}
