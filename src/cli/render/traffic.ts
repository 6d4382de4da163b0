/** The mode, who sends what, and which ports are full. */
import { formatRate } from '../../model/rate.js';
import type { FullPort, Sender } from '../../protocol/api/answers.js';
import { MODE_SENTENCES, SENDER_KINDS } from '../../protocol/api/wording.js';
import type { Mode } from '../../protocol/mode.js';
import { paint, table } from './output.js';

export const formatMode = (mode: Mode) => `${paint('bold', `Mode: ${mode}.`)} ${MODE_SENTENCES[mode]}`;

export const senderTable = (senders: Sender[]) =>
  senders.length > 0 &&
  table(
    ['SENDER', 'IS', 'SENDING', 'RECEIVING'],
    senders.map(({ name, kind, tx, rx }) => [name, SENDER_KINDS[kind], formatRate(tx, 3), formatRate(rx, 3)]),
  );

export const fullPortTable = (ports: FullPort[]) =>
  ports.length > 0 &&
  table(
    ['FULL PORT', 'TO', 'IN USE'],
    ports.map(({ port, to, used, speed, measured }) => [
      port,
      to,
      `${measured ? '' : 'about '}${formatRate(used, 3)} of ${formatRate(speed, 3)}`,
    ]),
  );
