/**
 * Files that the operator writes and QShare edits. Their comments may be in any code page, so a line that is not UTF-8
 * keeps its bytes: each is read as a lone surrogate, which no text has, and is written back as it was.
 */
import { isUtf8 } from 'node:buffer';
import { chmodSync, readFileSync } from 'node:fs';
import { isMap, parseDocument, type Document } from 'yaml';
import { fold } from '../../model/input/document.js';
import { decodeText } from '../../model/input/text.js';
import { replaceFile } from '../../system/files.js';

const SURROGATES = 0xdc00;

function textOfLine(latin1: string): string {
  const bytes = Buffer.from(latin1, 'latin1');
  if (isUtf8(bytes)) return decodeText(bytes);
  return latin1.replace(/[\x80-\xff]/g, (byte) => String.fromCharCode(SURROGATES + byte.charCodeAt(0)));
}

export function documentOf(bytes: Buffer): Document {
  const isUtf16 = bytes.includes(0);
  const text = isUtf16
    ? decodeText(bytes)
    : bytes
        .toString('latin1')
        .split(/\r\n?|\n/)
        .map(textOfLine)
        .join('\n');
  // People comment JSON with //, and YAML has #.
  return parseDocument(text.replace(/^([ \t]*)\/\//gm, '$1#'), { schema: 'failsafe' });
}

export function bytesOf(document: Document): Buffer {
  const parts = document.toString({ lineWidth: 0 }).split(/([\udc80-\udcff])/u);
  return Buffer.concat(
    parts.map((part, i) => (i % 2 ? Buffer.of(part.charCodeAt(0) - SURROGATES) : Buffer.from(part))),
  );
}

/** The allocator runs as another user. */
export function writeShared(file: string, bytes: Buffer): void {
  replaceFile(file, bytes, 0o644);
  chmodSync(file, 0o644);
}

export function changeSettings(file: string, settings: Record<string, string>): void {
  const document = documentOf(readFileSync(file));
  for (const [key, value] of Object.entries(settings)) document.set(keyIn(document, key), value);
  writeShared(file, bytesOf(document));
}

/** As the file spells it, since keys match in any letter case. */
export function keyIn({ contents }: Document, name: string): string {
  const keys = isMap(contents) ? contents.items.map(({ key }) => String(key)) : [];
  return keys.find((key) => fold(key) === fold(name)) ?? name;
}
