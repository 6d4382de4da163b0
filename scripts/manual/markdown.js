// The pieces of Markdown that the generated tables are made of.

export const code = (text) => `\`${text}\``;

/** Turns a line of help into a sentence, in which no character is taken for markup. */
export function sentence(help) {
  const escaped = help.replace(/[\\*_<>[\]$]/g, '\\$&');
  return escaped.endsWith('.') ? escaped : `${escaped}.`;
}

export function table(headings, rows) {
  const lineOf = (cells) => `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;
  return [headings, headings.map(() => '---'), ...rows].map(lineOf).join('\n');
}
