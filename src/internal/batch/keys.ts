/** Which texts can be a job's key. */
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { BatchMeta } from "../store/batchProtocol.ts"
import { checkName, excerpt, isName, isWellFormedText } from "../store/names.ts"
import { storeError } from "../store/storeErrors.ts"
import { fitsInBytes } from "../text.ts"

export interface KeyRule {
  readonly isKey: (text: unknown) => boolean
  /** `what` names the key in the error's message. */
  readonly check: (what: string, text: unknown) => Effect.Effect<string, StoreError>
}

/** Version 1.1.0 shares plain batches, and refuses a job whose key is longer than a name. */
const plainKeys: KeyRule = { isKey: isName, check: checkName }

/** The most bytes of an object's key in S3, so that a job can be named after its file. */
const definedKeyBytes = 1024

const isDefinedKey = (text: unknown): text is string => isWellFormedText(text) && fitsInBytes(text, definedKeyBytes)

export const definedKeys: KeyRule = {
  isKey: isDefinedKey,
  check: (what, text) => {
    if (isDefinedKey(text)) return Effect.succeed(text)
    const rule = `${what} must be well-formed text of 1 to ${definedKeyBytes} bytes in UTF-8`
    return storeError("InvalidInput", undefined, `${rule}, got ${excerpt(text)}`)
  }
}

export const keyRuleOf = (definition: BatchMeta["definition"]): KeyRule =>
  definition === undefined ? plainKeys : definedKeys
