// Imports point towards model/, and the daemons meet only in protocol/. CONTRIBUTING.md has the map.

const PURE = ['model', 'placement', 'binding'];
const SHARED = [...PURE, 'system', 'protocol'];

/** What each folder of src/ may import, besides itself. cli/ may import them all. */
const MAY_IMPORT = {
  model: [],
  placement: ['model'],
  binding: ['model', 'placement'],
  plot: ['model'],
  cabling: ['model'],
  simulator: [...PURE, 'plot'],
  system: ['model'],
  protocol: ['model', 'system'],
  openstack: ['model', 'system', 'protocol'],
  agent: SHARED,
  switches: SHARED,
  allocator: [...SHARED, 'plot', 'switches'],
  lab: [...SHARED, 'agent', 'switches'],
};

const inFolders = (folders) => `^src/(${folders.join('|')})/`;
const forbid = (name, from, to) => ({ name, severity: 'error', from, to });

export default {
  forbidden: [
    forbid('no-circles', { path: '^src/' }, { circular: true }),
    ...Object.entries(MAY_IMPORT).map(([folder, allowed]) =>
      forbid(
        `layout-of-${folder}`,
        { path: inFolders([folder]) },
        { path: '^src/', pathNot: inFolders([folder, ...allowed]) },
      ),
    ),
    forbid('allocator-without-switch-agent', { path: '^src/allocator/' }, { path: '^src/switches/agent/' }),
    forbid(
      'folder-not-in-the-layout',
      { path: '^src/', pathNot: `^src/index.ts|${inFolders([...Object.keys(MAY_IMPORT), 'cli'])}` },
      {},
    ),
    // Benchmarks use test/support.
    forbid('tests-without-benchmarks', { path: '^test/' }, { path: '^bench/' }),
  ],
  options: { includeOnly: '^(src|test|bench)/', tsPreCompilationDeps: true },
};
