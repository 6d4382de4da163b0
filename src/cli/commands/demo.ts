import { createInterface } from 'node:readline';
import { PassThrough } from 'node:stream';
import { readExample } from '../../lab/demo/example.js';
import { INTERVAL_MS, NATIVE_SPEEDUP, PLAYER_PATH, SCENES, type DemoEvent, type Scene } from '../../lab/demo/script.js';
import { requirePrograms } from '../../lab/programs.js';
import { runLab } from '../../lab/run.js';
import type { Venue } from '../../lab/venue.js';
import { Refusal } from '../../model/errors.js';
import { formatRate } from '../../model/rate.js';
import { LiveView, summary, type Results } from '../render/demo-view.js';
import { print, say } from '../render/output.js';
import { interruptSignal } from '../signals.js';
import { venueOf } from './lab.js';

interface Flags {
  json?: boolean;
  web?: boolean;
}

/** Adds to `results`, and resolves with the speed of the scene's links. */
async function playScene(
  { example, introduction }: Scene,
  venue: Venue,
  flags: Flags,
  results: Results,
  signal: AbortSignal,
) {
  const { fabric, tenants, speed } = await readExample(example, venue.guestKernel ? 1 : NATIVE_SPEEDUP);
  say(introduction(formatRate(speed)));
  const view = new LiveView(speed);
  const stdout = new PassThrough();
  createInterface(stdout).on('line', (line) => {
    const event = JSON.parse(line) as DemoEvent;
    if (!flags.json) view.show(event);
    if (event.type !== 'result') return;
    results[event.act].push({ phase: event.phase, tenants: event.tenants, heartbeat: event.heartbeat });
    if (flags.json) say(`played "${event.phase}" ${event.act} QShare`);
  });
  const command = [process.execPath, PLAYER_PATH, example, ...(flags.web ? ['web'] : [])];
  const status = await runLab({
    fabric,
    tenants,
    intervalMs: INTERVAL_MS,
    network: 'bridged',
    ...venue,
    command,
    stdout,
    say,
    signal,
  });
  if (status !== 0) throw new Error(`the demo's traffic failed with status ${status}`);
  return speed;
}

export async function demo(flags: Flags): Promise<void> {
  requirePrograms('demo');
  const venue = await venueOf(flags);
  if (flags.web && venue.guestKernel)
    throw new Refusal('--web needs the lab on this kernel, since the guest has no network; run it as root, on eBPF');
  const results: Results = { with: [], without: [] };
  const signal = interruptSignal();
  let speed = 0;
  for (const scene of flags.web ? SCENES.slice(0, 1) : SCENES)
    speed = await playScene(scene, venue, flags, results, signal);
  print(flags, { datapath: venue.datapath, speed, ...results }, summary);
}
