import type { StoreError } from "../../Errors.ts"
import type { BatchMeta, Definition } from "../store/batchProtocol.ts"
import type { Job } from "../store/batchTypes.ts"
import { storeError, storeErrorAdvising } from "../store/storeErrors.ts"
import { quote } from "../text.ts"
import type { DataReader } from "./codec.ts"

/** How messages name a batch. */
export const batchTitle = (name: string): string => `Batch ${quote(name)}`

export const missingJob = ({ batch, key }: Job): StoreError =>
  storeError("Missing", batchTitle(batch), `it has no job ${quote(key)}. Add a key before its job is queued`)

const describeDefinition = (definition: Definition | undefined): string => {
  if (definition === undefined) return "no definition"
  const { hasData, hasValues, topic } = definition
  const topicText = topic === undefined ? "no topic" : `topic ${quote(topic)}`
  return `a definition with ${topicText}, ${hasData ? "" : "no "}data and ${hasValues ? "a" : "no"} success schema`
}

/** For a batch and a caller of which `matchesDefinition` is false. */
export const otherDefinition = (
  name: string,
  stored: BatchMeta | undefined,
  wanted: Definition | undefined
): StoreError => {
  const storedDefinition = stored?.definition && { ...stored.definition, topic: stored.topic }
  return storeErrorAdvising("Mismatch", batchTitle(name), {
    what: `it has ${describeDefinition(storedDefinition)}, and the caller has ${describeDefinition(wanted)}`,
    advice: "Work on a batch in the way that it was opened."
  })
}

export const unstorableData = (batch: string, cause: unknown): StoreError =>
  storeError("InvalidInput", batchTitle(batch), "its data cannot be stored", cause)

export const unstorableValue = ({ batch, key }: Job, cause: unknown): StoreError =>
  storeErrorAdvising("InvalidInput", batchTitle(batch), {
    what: `the value of job ${quote(key)} cannot be stored`,
    cause,
    advice: "The attempt has failed."
  })

const undecodable = (batch: string, subject: string, cause: unknown): StoreError =>
  storeErrorAdvising("Mismatch", batchTitle(batch), {
    what: `${subject} does not decode`,
    cause,
    advice: "A schema must accept what its earlier versions have stored."
  })

export const undecodableData = ({ batch, key }: DataReader, cause: unknown): StoreError =>
  undecodable(batch, key === undefined ? "its data" : `its data, which job ${quote(key)} needs,`, cause)

export const undecodableValue = ({ batch, key }: Job, cause: unknown): StoreError =>
  undecodable(batch, `the value of job ${quote(key)}`, cause)
