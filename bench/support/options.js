// The command line of the benchmarks.
import { parseArgs } from 'node:util';
import { bufferField, rateField } from '../../dist/model/input/fields.js';

export const FLAGS =
  '[--json] [--keep] [--seed N] [--runs N] [--datapath kmod|bpf] [--only SCHEME,…] [--sizes CDF] [--small]\n' +
  '  rates also takes [--scenario NAME,…] [--speed 10Gbit] [--buffer 1MB] [--congestion cubic,bbr]';

/** Those of `names` that a flag lists, in their own order. Without the flag it is all of them. */
export function chosen(flag, list, names) {
  const unknown = list?.split(',').find((name) => !names.includes(name));
  if (unknown !== undefined) throw new Error(`--${flag} has no "${unknown}"; choose from ${names.join(', ')}`);
  return names.filter((name) => list?.split(',').includes(name) ?? true);
}

export function readOptions(names) {
  const typed = (type, ...flags) => flags.map((flag) => [flag, { type }]);
  const options = Object.fromEntries([
    ...typed('boolean', 'json', 'keep', 'small'),
    ...typed('string', 'seed', 'runs', 'datapath', 'only', 'sizes', 'scenario', 'speed', 'buffer', 'congestion'),
  ]);
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  const whole = (name) => {
    if (!/^[1-9]\d*$/.test(values[name] ?? '1')) throw new Error(`--${name} must be a whole number from 1`);
    return values[name] && Number(values[name]);
  };
  const parsed = (name, field) => {
    const { data, error } = field.optional().safeParse(values[name]);
    if (error) throw new Error(`--${name}: ${error.issues[0].message}`);
    return data;
  };
  if (!['kmod', 'bpf', undefined].includes(values.datapath)) throw new Error('--datapath must be kmod or bpf');
  if (positionals.length !== 1 || !names.includes(positionals[0])) throw new Error('name one benchmark');
  return {
    ...values,
    name: positionals[0],
    seed: whole('seed') ?? 1,
    runs: whole('runs'),
    speed: parsed('speed', rateField),
    buffer: parsed('buffer', bufferField),
  };
}
