// scripts/test.js runs the suites. Files run one at a time, since many of them measure traffic.
export default {
  files: ['{test,bench}/**/*.test.js'],
  cache: false,
  concurrency: 1,
  serial: true,
  workerThreads: false,
  timeout: '5m',
  sortTestFiles: (a, b) => a.includes('secure-boot') - b.includes('secure-boot') || a.localeCompare(b),
};
