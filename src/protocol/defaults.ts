/** Where the allocator listens unless it is told otherwise: for its HTTP API, and for agents. */
export const DEFAULT_API = '127.0.0.1:7470';
export const DEFAULT_ENDPOINT = 'tcp://127.0.0.1:7471';
