import { ensureString } from 'ensure-string';
import { InputError, messageOf } from '../errors.js';
import { MAX_DOCUMENT_BYTES, MAX_LINES } from './limits.js';

/** A file's text, with plain line ends and spaces. The file is in UTF-8, Windows-1252, or UTF-16 with a byte order mark. */
export function decodeText(bytes: Uint8Array): string {
  const text = ensureString(bytes);
  if (text.includes('\0')) throw new InputError('is not text in UTF-8, or in UTF-16 with a byte order mark');
  return text.replace(/\r\n?/g, '\n').replace(/[\u00a0\u202f]/g, ' ');
}

/** As `decodeText`, with an error that names the file. */
export function textOfFile(file: string, bytes: Uint8Array): string {
  try {
    if (bytes.length > MAX_DOCUMENT_BYTES) throw new InputError(`is larger than ${MAX_DOCUMENT_BYTES >> 20} MiB`);
    const text = decodeText(bytes);
    if (text.split('\n', MAX_LINES + 1).length > MAX_LINES) throw new InputError(`has more than ${MAX_LINES} lines`);
    return text;
  } catch (error) {
    throw new InputError(`${file}:1: ${messageOf(error)}`);
  }
}
