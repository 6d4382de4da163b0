/**
 * How a host joins. An invitation is a process on the allocator's machine that listens for a short while, and a token
 * with its address and a secret. The secret is TLS's pre-shared key, so each side proves to the other that it has it.
 * Nothing is stored: once the process has gone, the token is worth nothing.
 */
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { isIP, type Socket } from 'node:net';
import { connect, createServer, type TLSSocket } from 'node:tls';
import * as z from 'zod';
import { codeOf, InputError, messageOf, present, Refusal } from '../../model/errors.js';
import { validate } from '../../model/input/validate.js';
import { checkRevision, REVISION } from '../../protocol/revision.js';
import { publicKeyField } from '../../system/security/keys.js';
import { surveySchema } from './survey.js';

export const JOIN_PORT = 7474;
const SECRET_BYTES = 20;
const MAX_MESSAGE_BYTES = 64 << 10;
const PATIENCE_MS = 60_000;
const MOST_CONNECTIONS = 64;
/** Node takes a pre-shared key only in TLS 1.2. This suite also makes a fresh key for each connection. */
const TLS = { ciphers: 'ECDHE-PSK-CHACHA20-POLY1305', minVersion: 'TLSv1.2', maxVersion: 'TLSv1.2' } as const;

const requestSchema = z.object({ key: publicKeyField, survey: surveySchema });
export type JoinRequest = z.infer<typeof requestSchema>;

const welcomeSchema = z.object({
  allocatorKey: publicKeyField,
  agentsPort: z.int().min(1).max(65535),
  guesses: z.array(z.string()),
});
export type Welcome = z.infer<typeof welcomeSchema>;

export interface JoinToken {
  ip: string;
  port: number;
  secret: Buffer;
}

export const makeSecret = () => randomBytes(SECRET_BYTES);

/** A token has nothing that a shell would read as its own. */
export const formatToken = ({ ip, port, secret }: JoinToken) => `qsj1_${ip}_${port}_${secret.toString('hex')}`;

/** An error never repeats the token. */
export function parseToken(text: string): JoinToken {
  const [, ip = '', port, secret] = /^qsj1_([^_]+)_(\d{1,5})_([\da-f]{40})$/i.exec(text.trim()) ?? [];
  if (!isIP(ip) || !secret || Number(port) > 65535)
    throw new InputError('that is not a whole token; "qshare invite" prints one on the allocator');
  return { ip, port: Number(port), secret: Buffer.from(secret, 'hex') };
}

async function readLine(socket: Socket): Promise<unknown> {
  let text = '';
  for await (const chunk of socket.setEncoding('utf8').iterator({ destroyOnReturn: false })) {
    text += String(chunk);
    if (text.length > MAX_MESSAGE_BYTES) throw new InputError(`the message is over ${MAX_MESSAGE_BYTES >> 10} KiB`);
    if (text.endsWith('\n')) return JSON.parse(text);
  }
  throw new Error('the connection closed early');
}

/** Reads one line of JSON, and answers with another. */
export function answerOnce(socket: Socket, answer: (request: unknown) => Promise<object>): void {
  socket.on('error', () => undefined).setTimeout(PATIENCE_MS, () => socket.destroy());
  void readLine(socket)
    .then((request) => {
      checkRevision('the qshare command that asked', validate(z.object({ version: z.int() }), request).version);
      return answer(request);
    })
    .catch((error: unknown) => ({ error: messageOf(error) }))
    .then((reply) => socket.end(`${JSON.stringify(reply)}\n`));
}

export async function askOnce<S extends z.ZodType>(socket: Socket, request: object, schema: S): Promise<z.output<S>> {
  try {
    socket.write(`${JSON.stringify({ version: REVISION, ...request })}\n`);
    const reply = await readLine(socket);
    const { data: refusal } = z.object({ error: z.string() }).safeParse(reply);
    if (refusal) throw new Refusal(refusal.error);
    return validate(schema, reply);
  } finally {
    socket.destroy();
  }
}

/** Says in the clear which of several secrets a host has, and gives nothing of it away. */
const identityOf = (secret: Buffer) => createHash('sha256').update(secret).digest('hex');

/** `secrets` gives those of the invitations that are open. */
export async function listenForHosts(
  ip: string,
  secrets: () => Buffer[],
  admit: (secret: Buffer, request: JoinRequest) => Promise<Welcome>,
): Promise<void> {
  const used = new WeakMap<TLSSocket, Buffer>();
  const pskCallback = (socket: TLSSocket, identity: string) => {
    // A host that names none must still prove one.
    const secret = secrets().find((each) => identityOf(each) === identity) ?? secrets().at(-1);
    if (secret) used.set(socket, secret);
    return secret ?? null;
  };
  const server = createServer({ ...TLS, handshakeTimeout: 5000, pskCallback }, (socket) =>
    answerOnce(socket, (request) => admit(present(used.get(socket)), validate(requestSchema, request))),
  );
  server.maxConnections = MOST_CONNECTIONS;
  await once(server.listen(JOIN_PORT, ip), 'listening').catch((error: unknown) => {
    const cause = codeOf(error) === 'EADDRINUSE' ? 'another program has it; "ss -tlnp" names it' : messageOf(error);
    throw new Error(`cannot listen for hosts on ${ip}, TCP port ${JOIN_PORT}: ${cause}`);
  });
}

export async function askToJoin({ ip, port, secret }: JoinToken, request: JoinRequest): Promise<Welcome> {
  const pskCallback = () => ({ psk: secret, identity: identityOf(secret) });
  // There is no certificate whose name could be checked.
  const socket = connect({ ...TLS, host: ip, port, pskCallback, checkServerIdentity: () => undefined });
  socket.setTimeout(PATIENCE_MS, () => socket.destroy(new Error(`it did not answer in ${PATIENCE_MS / 1000} s`)));
  await once(socket, 'secureConnect').catch((error: unknown) => {
    const code = String(codeOf(error));
    const isStale = code === 'ECONNREFUSED' || code.startsWith('ERR_SSL');
    const cause = isStale
      ? 'the token has expired or is wrong; "qshare invite" there prints another'
      : messageOf(error);
    throw new Refusal(`cannot join at ${ip}, TCP port ${port}: ${cause}`);
  });
  return askOnce(socket, request, welcomeSchema);
}
