import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { scratch } from './cli.js';
import { freePorts, serverPath, startServer } from './servers.js';
import { until } from './until.js';

/** Three real members on loopback. */
export async function startEtcd(t) {
  const file = scratch(t);
  const urls = (await freePorts(6)).map((port) => `http://127.0.0.1:${port}`);
  const cluster = [0, 1, 2].map((i) => `m${i}=${urls[3 + i]}`).join();
  const start = (i) =>
    startServer(t, serverPath('etcd'), [
      ...['--name', `m${i}`, '--data-dir', file(`m${i}`), '--initial-cluster', cluster],
      ...[
        '--listen-client-urls',
        urls[i],
        '--advertise-client-urls',
        urls[i],
        '--listen-peer-urls',
        urls[3 + i],
        '--initial-advertise-peer-urls',
        urls[3 + i],
      ],
    ]);
  const members = [0, 1, 2].map(start);
  await until('etcd is up', () => members.every(({ log }) => log().includes('ready to serve client requests')));
  return { urls: urls.slice(0, 3), members, start };
}

/** One member, with more flags. */
export async function startLoneEtcd(t, flags, scheme = 'http') {
  const [client, peer] = await freePorts(2);
  const url = `${scheme}://127.0.0.1:${client}`;
  const { log } = startServer(t, serverPath('etcd'), [
    ...['--data-dir', scratch(t)('data'), '--listen-client-urls', url, '--advertise-client-urls', url],
    ...['--listen-peer-urls', `http://127.0.0.1:${peer}`, ...flags],
  ]);
  await until('etcd is up', () => log().includes('ready to serve client requests'));
  return url;
}

/** Ways to these URLs that can be cut: they then swallow everything, as a partition does, and deliver it when mended. */
export async function relay(t, urls) {
  const sockets = new Set();
  let cut = false;
  const listen = async (url) => {
    const server = createServer((near) => {
      const far = connect(Number(new URL(url).port), '127.0.0.1');
      for (const [from, to] of [
        [near, far],
        [far, near],
      ]) {
        sockets.add(
          from
            .on('data', (bytes) => to.write(bytes))
            .on('error', () => {})
            .on('close', () => to.end()),
        );
        if (cut) from.pause();
      }
    });
    t.teardown(() => (sockets.forEach((socket) => socket.destroy()), server.close()));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return `http://127.0.0.1:${server.address().port}`;
  };
  return {
    urls: await Promise.all(urls.map(listen)),
    cut: (isCut) => ((cut = isCut), sockets.forEach((socket) => (isCut ? socket.pause() : socket.resume()))),
  };
}
