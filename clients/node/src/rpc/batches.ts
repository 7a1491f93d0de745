// Bounds a request that carries many calls or many leases.

// A response may describe each key nine times, once for the key and once for each of its limits.
// These bounds are well below the server's, so that the response fits in a message even then.
const MAX_ENTRIES = 250;
const MAX_KEYS = 500;
/** A character takes at most three bytes, so this is about a thirtieth of a message. */
const MAX_CHARACTERS = 40_000;

export interface EntrySize {
  readonly keys: number;
  readonly characters: number;
}

/** Splits entries into batches that each fit in a request. One that fits in none goes alone. */
export function splitIntoBatches<Entry>(
  entries: readonly Entry[],
  sizeOf: (entry: Entry) => EntrySize,
): Entry[][] {
  const batches: Entry[][] = [];
  let [keys, characters] = [0, 0];
  for (const entry of entries) {
    const size = sizeOf(entry);
    const batch = batches.at(-1);
    keys += size.keys;
    characters += size.characters;
    if (batch && batch.length < MAX_ENTRIES && keys <= MAX_KEYS && characters <= MAX_CHARACTERS) {
      batch.push(entry);
    } else {
      batches.push([entry]);
      ({ keys, characters } = size);
    }
  }
  return batches;
}
