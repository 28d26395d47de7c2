/** Creates a batch or joins it, with a definition or without. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { StoreError } from "../../Errors.ts"
import { checkChoice, checkOptions, configure } from "../input.ts"
import { batchRules } from "../rules/batchRules.ts"
import type { BatchMeta, Definition } from "../store/batchProtocol.ts"
import { checkMillis } from "../store/client.ts"
import { type Difference, join, type Opened } from "../store/join.ts"
import { checkName } from "../store/names.ts"
import { storeError } from "../store/storeErrors.ts"
import { clientFor, type Store } from "../store/storeService.ts"
import { quote } from "../text.ts"
import type { Options } from "./plainTypes.ts"

const defaultIdleMillis = 24 * 60 * 60 * 1000

export interface OpenedBatch extends Opened<void> {
  /** As the batch was created. */
  readonly settings: BatchMeta
}

/** A store refuses a batch's session on a name that is no batch, so only damaged state lacks the settings. */
export const withSettings = (opened: Opened<void>): Effect.Effect<OpenedBatch, StoreError> => {
  const settings = opened.meta.batch
  if (settings !== undefined) return Effect.succeed({ ...opened, settings })
  return storeError("Corrupt", opened.session.target.title, "the stored batch has no settings")
}

/** What a definition's `open` creates a batch with. */
export interface Defined {
  readonly definition: Definition
  readonly data: string | undefined
}

/** The settings that a joiner must share if it spells them out. */
interface Wanted {
  readonly topic: string | undefined
  readonly idleMillis: number | undefined
}

const formatMillis = (millis: number): string => Duration.format(Duration.millis(millis))

const findDifference = ({ idleMillis, topic }: Wanted, stored: BatchMeta): Difference | undefined => {
  if (topic !== undefined && topic !== stored.topic) {
    return { setting: "topic", stored: quote(stored.topic), wanted: quote(topic) }
  }
  if (idleMillis !== undefined && idleMillis !== stored.idleMillis) {
    return { setting: "idleLimit", stored: formatMillis(stored.idleMillis), wanted: formatMillis(idleMillis) }
  }
  return undefined
}

/** With `defined`, the caller must still check that an existing batch has the same definition and data. */
export const openBatch = Effect.fnUntraced(function* (
  name: string,
  options: Options | undefined,
  defined?: Defined
): Effect.fn.Return<OpenedBatch, StoreError, Store | Scope.Scope> {
  const client = yield* clientFor("Batch.open", name)
  const { create, idleLimit, onFailure, retention, topic } = checkOptions(options) ?? {}
  if (topic !== undefined) yield* checkName("Batch.open: the topic", topic)
  checkChoice("onFailure", onFailure, "collect", "failFast")
  const idleMillis = idleLimit === undefined ? undefined : checkMillis("Batch.open: idleLimit", idleLimit)
  const meta: BatchMeta = {
    topic,
    idleMillis: idleMillis ?? defaultIdleMillis,
    retentionMillis: retention === undefined ? client.retentionMillis : checkMillis("Batch.open: retention", retention),
    ...(defined && { definition: { hasData: defined.definition.hasData, hasValues: defined.definition.hasValues } })
  }
  const opened = yield* join<void>(client, {
    name,
    config: configure(batchRules, { name, onFailure }),
    size: 0,
    options: { onFailure, create },
    batch: { meta, data: defined?.data, findDifference: (stored) => findDifference({ topic, idleMillis }, stored) }
  })
  return yield* withSettings(opened)
})
