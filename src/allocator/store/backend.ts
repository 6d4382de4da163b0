/** With no text, the key is deleted. */
export type Entry = [key: string, text: string | undefined];

export interface Backend {
  /** For messages. */
  readonly place: string;
  read(): Map<string, string>;
  /** All or nothing, and durable when it returns. It refuses if another has written since "meta" was `expectedMeta`. */
  commit(entries: Entry[], expectedMeta: string | undefined): void;
  close(): Promise<void>;
}
