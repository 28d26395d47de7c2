/** What supervision needs of a handle. `supervisedCheckpoint.ts` and `supervisedPrimitive.ts` implement it. */
import type { WorkerEnd } from "./workerEnd.ts"

export interface SupervisedHandle {
  /** Whether something would be left unfinished if the worker ended at this moment. */
  hasOpenWork(): boolean
  /** Whether nothing that the worker does from now on can matter. */
  isSpent(): boolean
  /**
   * Applies the worker's end to the primitive.
   *
   * - `"recorded"`: as a failure, for a wait to report.
   * - `"logged"`: as a warning, because the worker's work failed when no wait could report that any more.
   * - `"harmless"`: the end failed no work.
   */
  recordEnd(end: WorkerEnd): "recorded" | "logged" | "harmless"
  /** Called when the supervision is over. A second call does nothing more. */
  close(): void
}
