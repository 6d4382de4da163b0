/** Texts by their keys. A key with no text is deleted. */
export type Texts = ReadonlyMap<string, string | undefined>;

export interface Backend {
  /** For messages. */
  readonly place: string;
  read(): Promise<Map<string, string>>;
  /** All or nothing, and durable when it resolves. It refuses if another has written since "meta" was `expectedMeta`. */
  commit(texts: Texts, expectedMeta: string | undefined): Promise<void>;
  close(): Promise<void>;
}
