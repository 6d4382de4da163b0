import test from 'ava';
import { attempt, run } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';

const SECONDS = 600;

test('libFuzzer finds nothing in the packet parser in ten minutes', async (t) => {
  t.timeout(2000 * SECONDS);
  const file = scratch(t);
  await run('clang', [
    '-O1',
    '-g',
    '-fsanitize=fuzzer,address,undefined',
    '-fno-sanitize-recover=all',
    '-o',
    file('fuzz'),
    'test/long/fuzz-frame.c',
  ]);
  const { status, stderr } = await attempt(
    file('fuzz'),
    [`-max_total_time=${SECONDS}`, '-max_len=256', '-seed=1', '-use_value_profile=1', '-print_coverage=1'],
    { cwd: file('') },
  );
  t.is(status, 0, stderr.slice(-4000));
  t.log(/^Done \d+ runs.*/m.exec(stderr)[0]);
  t.regex(stderr, /^COVERED_FUNC.* qs_frame_parse/m);
});
