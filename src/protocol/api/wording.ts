/** The words that the command line and the page share. The page runs in a browser, so this imports only types. */
import type { Mode } from '../mode.js';
import type { Sender } from './answers.js';

export const MODE_SENTENCES: Record<Mode, string> = {
  observe: 'Hosts only count traffic, and no guarantee is enforced.',
  enforce: 'Hosts and switches enforce guarantees.',
  off: 'Hosts and switches are as QShare found them, and nothing is counted.',
};

export const SENDER_KINDS: Record<Sender['kind'], string> = {
  tenant: 'tenant',
  service: 'service',
  pool: 'pool, no tenant',
  host: "host's own",
  unidentified: "host's other guests",
  gateway: 'gateway',
};

/** The state of a tenant whose gravest gap is the mode, by that gap's code. */
export const MODE_STATES: Partial<Record<string, string>> = { observing: 'observed', off: 'off' };

/** The state of a tenant that has no gap, by the code of what its terms leave out. */
export const COVERAGE_STATES: Partial<Record<string, string>> = {
  unreserved: 'nothing reserved',
  'no-gateway': 'outside not covered',
  'bare-gateway': 'inbound not covered',
};
