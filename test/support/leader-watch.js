// Asks an allocator who leads, fifty times a second. It answers each message with the longest wait since the last one.
import { setTimeout as sleep } from 'node:timers/promises';

let target;
let slowestMs = 0;
let askedMs = Infinity;

process.on('message', (order) => {
  if (order.api) target = order;
  process.send(Math.max(slowestMs, performance.now() - askedMs));
  slowestMs = 0;
});
process.on('disconnect', () => process.exit());

for (; ; await sleep(20)) {
  if (!target) continue;
  askedMs = performance.now();
  const headers = { authorization: `Bearer ${target.token}` };
  await fetch(`${target.api}/v1/leader`, { headers }).then(
    (answer) => answer.text(),
    () => undefined,
  );
  slowestMs = Math.max(slowestMs, performance.now() - askedMs);
  askedMs = Infinity;
}
