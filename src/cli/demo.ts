import { createInterface } from 'node:readline';
import { PassThrough } from 'node:stream';
import { readExample } from '../demo/example.js';
import { INTERVAL_MS, NATIVE_SPEEDUP, PLAYER_PATH, type DemoEvent } from '../demo/script.js';
import { LiveView, summary, type Results } from '../demo/view.js';
import { requirePrograms } from '../lab/programs.js';
import { runLab } from '../lab/run.js';
import { Refusal } from '../model/errors.js';
import { formatRate } from '../model/rate.js';
import { venueOf } from './lab.js';
import { print, say } from './output.js';
import { interruptSignal } from './signals.js';

export async function demo(flags: { json?: boolean; web?: boolean }): Promise<void> {
  requirePrograms('demo');
  const venue = await venueOf(flags);
  if (flags.web && venue.guestKernel)
    throw new Refusal('--web needs the lab on this kernel, since the guest has no network; run it as root, on eBPF');
  const { fabric, tenants, speed } = await readExample(venue.guestKernel ? 1 : NATIVE_SPEEDUP);
  say(`three tenants are each guaranteed 30% of a ${formatRate(speed)} link, whose port has two queues for them`);

  const results: Results = { with: [], without: [] };
  const view = new LiveView(speed);
  const stdout = new PassThrough();
  createInterface(stdout).on('line', (line) => {
    const event = JSON.parse(line) as DemoEvent;
    if (!flags.json) view.show(event);
    if (event.type !== 'result') return;
    results[event.act].push({ phase: event.phase, tenants: event.tenants });
    if (flags.json) say(`played "${event.phase}" ${event.act} QShare`);
  });
  const command = [process.execPath, PLAYER_PATH, ...(flags.web ? ['web'] : [])];
  const status = await runLab({
    fabric,
    tenants,
    intervalMs: INTERVAL_MS,
    network: 'bridged',
    ...venue,
    command,
    stdout,
    say,
    signal: interruptSignal(),
  });
  if (status !== 0) throw new Error(`the demo's traffic failed with status ${status}`);
  print(flags, { datapath: venue.datapath, speed, ...results }, summary);
}
