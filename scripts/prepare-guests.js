// Fetches both kernels and builds the module for them, so that the suites that boot them need not wait.
import { prepareGuest } from '../dist/lab/guest/boot.js';

for (const series of ['6.1', '6.12']) await prepareGuest(series, console.log);
