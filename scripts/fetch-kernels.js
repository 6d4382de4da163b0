// Fetches both kernels, so that no test spends its time on a download.
import { fetchKernel } from '../dist/lab/guest/kernel.js';

for (const series of ['6.1', '6.12']) await fetchKernel(series, console.log);
