/**
 * Says whether a job is open with one read, and without the engine. Questions that come while a read is under way share
 * the next read.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { promptly } from "../store/client.ts"
import type { Transactions } from "../store/transactionProtocol.ts"
import { findRowsAndOpenFences } from "./batchQueries.ts"
import { type Database, useForItself } from "./database.ts"
import { rowId } from "./rowFormat.ts"

const questionsPerRead = 256

interface Question {
  readonly instance: string
  readonly openRowId: string
  /** A job that has committed keeps its open row until the engine counts it, but has this row at once. */
  readonly settledRowId: string
  readonly answer: Deferred.Deferred<boolean>
}

const answerAll = Effect.fnUntraced(function* (
  database: Database,
  questions: ReadonlyArray<Question>
): Effect.fn.Return<void> {
  const ids = questions.flatMap(({ openRowId, settledRowId }) => [openRowId, settledRowId])
  const instances = Array.from(new Set(questions.map(({ instance }) => instance)))
  const reading = useForItself(database, (run) => run(findRowsAndOpenFences, { ids, instances }))
  // A read that fails or is slow finds nothing. Every answer is then `false`, which makes the attempt ask the engine.
  const exit = yield* Effect.exit(promptly(reading, []))
  const found = new Set(Exit.isSuccess(exit) ? exit.value : [])
  for (const { answer, instance, openRowId, settledRowId } of questions) {
    const isOpen = found.has(instance) && found.has(openRowId) && !found.has(settledRowId)
    Deferred.doneUnsafe(answer, Effect.succeed(isOpen))
  }
})

export const makeIsOpen = Effect.fnUntraced(function* (database: Database): Effect.fn.Return<Transactions["isOpen"]> {
  const runFork = Effect.runForkWith(yield* Effect.context<never>())
  const unasked: Array<Question> = []
  let isReading = false

  const readWhileAsked = Effect.gen(function* () {
    // Yielding lets the fibers that are ready to run add their questions before the first read.
    yield* Effect.yieldNow
    while (unasked.length > 0) yield* answerAll(database, unasked.splice(0, questionsPerRead))
    isReading = false
  })

  return (instance, key) =>
    Effect.suspend(() => {
      const answer = Deferred.makeUnsafe<boolean>()
      const openRowId = rowId(instance, "openJob", key)
      const settledRowId = rowId(instance, "settledJob", key)
      unasked.push({ instance, openRowId, settledRowId, answer })
      if (!isReading) {
        isReading = true
        runFork(readWhileAsked)
      }
      return Deferred.await(answer)
    })
})
