// What another process has used, from /proc.
import { readdirSync, readFileSync } from 'node:fs';

const statusBytes = (field) => (pid) =>
  1024 * new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1];

export const residentBytes = statusBytes('VmRSS');
export const peakResidentBytes = statusBytes('VmHWM');

export const cpuNs = (pid) =>
  readdirSync(`/proc/${pid}/task`).reduce(
    (sum, task) => sum + parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`)),
    0,
  );
