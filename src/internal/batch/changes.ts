/** The stream `batch.changes`, which reads the batch's progress again whenever the batch may have changed. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { StoreError } from "../../Errors.ts"
import { stateOf } from "../rules/rules.ts"
import type { Opened } from "../store/join.ts"
import type { Change } from "./plainTypes.ts"
import { onStoreClock, watch } from "./reading.ts"

/** The pause between two reads, which keeps a busy batch from costing a request for each job. */
const pauseMillis = 100

const fields = ["state", "total", "succeeded", "failed", "running", "queued", "sealed"] as const

const isSame = (a: Change, b: Change): boolean => fields.every((field) => a[field] === b[field])

export const changesOf = ({ handle, session: handleSession }: Opened<void>): Stream.Stream<Change, StoreError> =>
  Stream.unwrap(
    Effect.map(watch(handleSession), (watcher) => {
      const { session } = watcher
      const read = Effect.suspend(() => {
        watcher.beginRead()
        return session.submit(["progress"], (progress) => ({
          state: stateOf(session.tally, handle.config),
          ...progress
        }))
      })
      const pause = onStoreClock(session.client, Effect.sleep(pauseMillis))
      const readAgain = pause.pipe(Effect.andThen(watcher.awaitChange), Effect.andThen(read))
      return Stream.concat(Stream.fromEffect(read), Stream.fromEffectRepeat(readAgain)).pipe(
        Stream.changesWith(isSame),
        Stream.takeUntil(({ state }) => state !== "waiting")
      )
    })
  )
