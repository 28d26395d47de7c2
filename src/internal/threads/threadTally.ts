/** The tally of a primitive on threads, and its form in shared memory: one 64-bit float for each field. */
import { makeTally, type Tally } from "../rules/tally.ts"
import { noEntry } from "./jsonRing.ts"
import { noCheckpoint } from "./vouchers.ts"

/**
 * A thread can be too busy to read the tally at the moment when its wait ends, and the primitive can be used again
 * before it does. So the endings that waiters get are numbered, and the tally at each bad ending is kept.
 */
export interface ThreadTally extends Tally {
  /** 1 if a fiber has begun to wait since the latest ending. */
  awaited: number
  /** How many endings there have been. A fiber that begins to wait now gets ending number `endings + 1`. */
  endings: number
  /** The number of the latest ending that was a failure, a cancellation or a reset. */
  lastBadEnding: number
  /** The id in `SharedState.badEndings` of the tally at that ending, which in turn points to the one before. */
  lastBadEndingEntry: number
  /** The id in `SharedState.texts` of the latest failure that errors list, which in turn points to the one before. */
  lastFailureEntry: number
  /** The id in `SharedState.texts` of the reason that was given to `cancel`. */
  reasonEntry: number
  /** The id in `SharedState.texts` of the label of the first member to leave. */
  leaverEntry: number
  /** The id of the shared checkpoint that the latest change settled, or else `noCheckpoint`. See `vouchers.ts`. */
  lastSettled: number
}

export const makeThreadTally = (count: number): ThreadTally => ({
  ...makeTally(count),
  awaited: 0,
  endings: 0,
  lastBadEnding: 0,
  lastBadEndingEntry: noEntry,
  lastFailureEntry: noEntry,
  reasonEntry: noEntry,
  leaverEntry: noEntry,
  lastSettled: noCheckpoint
})

/** 8 bytes for each of the 21 fields of a `ThreadTally`. */
export const tallyBytes = 168

const littleEndian = true

// `loadTally` and `storeTally` spell out the fields, because a loop over their names is several times slower.
export const loadTally = (memory: DataView, start: number): ThreadTally => ({
  count: memory.getFloat64(start, littleEndian),
  initial: memory.getFloat64(start + 8, littleEndian),
  epoch: memory.getFloat64(start + 16, littleEndian),
  issued: memory.getFloat64(start + 24, littleEndian),
  open: memory.getFloat64(start + 32, littleEndian),
  failed: memory.getFloat64(start + 40, littleEndian),
  cleared: memory.getFloat64(start + 48, littleEndian),
  kept: memory.getFloat64(start + 56, littleEndian),
  left: memory.getFloat64(start + 64, littleEndian),
  halt: memory.getFloat64(start + 72, littleEndian),
  stops: memory.getFloat64(start + 80, littleEndian),
  draining: memory.getFloat64(start + 88, littleEndian),
  generation: memory.getFloat64(start + 96, littleEndian),
  awaited: memory.getFloat64(start + 104, littleEndian),
  endings: memory.getFloat64(start + 112, littleEndian),
  lastBadEnding: memory.getFloat64(start + 120, littleEndian),
  lastBadEndingEntry: memory.getFloat64(start + 128, littleEndian),
  lastFailureEntry: memory.getFloat64(start + 136, littleEndian),
  reasonEntry: memory.getFloat64(start + 144, littleEndian),
  leaverEntry: memory.getFloat64(start + 152, littleEndian),
  lastSettled: memory.getFloat64(start + 160, littleEndian)
})

export const storeTally = (memory: DataView, start: number, tally: ThreadTally): void => {
  memory.setFloat64(start, tally.count, littleEndian)
  memory.setFloat64(start + 8, tally.initial, littleEndian)
  memory.setFloat64(start + 16, tally.epoch, littleEndian)
  memory.setFloat64(start + 24, tally.issued, littleEndian)
  memory.setFloat64(start + 32, tally.open, littleEndian)
  memory.setFloat64(start + 40, tally.failed, littleEndian)
  memory.setFloat64(start + 48, tally.cleared, littleEndian)
  memory.setFloat64(start + 56, tally.kept, littleEndian)
  memory.setFloat64(start + 64, tally.left, littleEndian)
  memory.setFloat64(start + 72, tally.halt, littleEndian)
  memory.setFloat64(start + 80, tally.stops, littleEndian)
  memory.setFloat64(start + 88, tally.draining, littleEndian)
  memory.setFloat64(start + 96, tally.generation, littleEndian)
  memory.setFloat64(start + 104, tally.awaited, littleEndian)
  memory.setFloat64(start + 112, tally.endings, littleEndian)
  memory.setFloat64(start + 120, tally.lastBadEnding, littleEndian)
  memory.setFloat64(start + 128, tally.lastBadEndingEntry, littleEndian)
  memory.setFloat64(start + 136, tally.lastFailureEntry, littleEndian)
  memory.setFloat64(start + 144, tally.reasonEntry, littleEndian)
  memory.setFloat64(start + 152, tally.leaverEntry, littleEndian)
  memory.setFloat64(start + 160, tally.lastSettled, littleEndian)
}
