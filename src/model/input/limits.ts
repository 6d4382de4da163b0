/** How large a file or a request may be. Within these, each is read or refused within two seconds. */
export const MAX_DOCUMENT_BYTES = 8 << 20;
export const MAX_DEPTH = 32;
export const MAX_VALUES = 1_000_000;
/** Items in one list or map, or rows in a table. */
export const MAX_ITEMS = 50_000;
/** A spreadsheet may save all of its 1,048,576 rows, though they are empty. */
export const MAX_LINES = 1_100_000;
