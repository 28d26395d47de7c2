/** Says whether a job is open with one read and without the engine. Questions of one tick share it. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { promptly } from "../store/client.ts"
import type { Transactions } from "../store/transactionProtocol.ts"
import type { Database } from "./database.ts"
import { rowId } from "./rowFormat.ts"

const questionLimit = 256

interface Question {
  readonly instance: string
  readonly ids: readonly [open: string, settled: string]
  readonly answer: Deferred.Deferred<boolean>
}

export const makeIsOpen = Effect.fnUntraced(function* ({ use }: Database): Effect.fn.Return<Transactions["isOpen"]> {
  const start = Effect.runForkWith(yield* Effect.context<never>())
  const questions: Array<Question> = []

  const read = (): void => {
    const asked = questions.splice(0, questionLimit)
    if (questions.length > 0) readSoon()
    const [ids, instances] = [asked.flatMap(({ ids }) => ids), [...new Set(asked.map(({ instance }) => instance))]]
    const reading = use((run) => run("openJobs", JSON.stringify(ids), JSON.stringify(instances)))
    start(promptly(reading, [])).addObserver((exit) => {
      const found = new Set(exit._tag === "Success" ? exit.value.map(([id]) => id) : [])
      for (const { answer, ids, instance } of asked) {
        Deferred.doneUnsafe(answer, Effect.succeed(found.has(instance) && found.has(ids[0]) && !found.has(ids[1])))
      }
    })
  }

  const readSoon = (): unknown => start(Effect.map(Effect.yieldNow, read))

  return (instance, key) =>
    Effect.suspend(() => {
      const answer = Deferred.makeUnsafe<boolean>()
      questions.push({ instance, ids: [rowId(instance, "openJob", key), rowId(instance, "settledJob", key)], answer })
      if (questions.length === 1) readSoon()
      return Deferred.await(answer)
    })
})
