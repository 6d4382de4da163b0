import { readFileSync } from 'node:fs';
import { run } from '../../dist/system/programs.js';
import { qshare } from './cli.js';

/** Keys, tokens and a certificate, made as an operator would make them. */
export async function credentialsIn(file) {
  const keys = async (...words) => {
    const { status, stdout, stderr } = await qshare(['keys', ...words]);
    if (status) throw new Error(stderr);
    return stdout.trim();
  };
  const access = (...words) => keys(...words, '--access', file('access.json'));
  const subject = ['-subj', '/CN=qshare', '-addext', 'subjectAltName=IP:127.0.0.1'];
  await run('openssl', [
    'req',
    '-x509',
    '-newkey',
    'ec',
    '-pkeyopt',
    'ec_paramgen_curve:P-256',
    '-nodes',
    ...subject,
    '-keyout',
    file('tls.key'),
    '-out',
    file('tls.crt'),
  ]);
  const [allocatorKey, admin, reader] = await Promise.all([
    keys('make', file('allocator.key')),
    access('token', 'admin', '--role', 'admin'),
    access('token', 'reader'),
  ]);
  return { keys, access, allocatorKey, admin, reader, ca: readFileSync(file('tls.crt'), 'utf8') };
}
