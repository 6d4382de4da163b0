import type { Work } from '../../model/work.js';

/** With no text, the key is deleted. */
export type Entry = [key: string, text: string | undefined];

export interface Backend {
  /** For messages. */
  readonly place: string;
  read(): Map<string, string>;
  /** All or nothing, and durable when it returns. It refuses if another has written since "meta" was `expectedMeta`. */
  commit(entries: Entry[], expectedMeta: string | undefined): void;
  /** The same, where that can take long. No other call may be made until it ends. */
  committing?(entries: Entry[]): Work<void>;
  close(): Promise<void>;
}
