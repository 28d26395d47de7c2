import type { StoreError } from "../../Errors.ts"
import type { Job } from "../store/batchTypes.ts"
import { storeError } from "../store/storeErrors.ts"
import { quote } from "../text.ts"

/** How messages name a batch. */
export const batchTitle = (name: string): string => `Batch ${quote(name)}`

export const missingJob = ({ batch, key }: Job): StoreError =>
  storeError("Missing", batchTitle(batch), `it has no job ${quote(key)}. Add a key before its job is queued`)
