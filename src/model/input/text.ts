import { InputError, messageOf } from '../errors.js';
import { MAX_DOCUMENT_BYTES, MAX_LINES } from './limits.js';

function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return 'utf-8';
}

/**
 * A file's text, with plain line ends and spaces. A legacy code page can spoil only comments: anywhere else,
 * its replacement character fails validation.
 */
export function decodeText(bytes: Uint8Array): string {
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  if (text.includes('\0')) throw new InputError('is not text in UTF-8 or UTF-16');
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
