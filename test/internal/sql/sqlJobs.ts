/** What another process does in the tests of transactions. `name` is the batch and its topic. */
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import * as Schema from "effect/Schema"
import { BeginTransaction, SqlClient } from "effect/sql/SqlClient"
import * as Stream from "effect/Stream"
import * as Batch from "effect-barriers/Batch"
import * as Distributed from "effect-barriers/Distributed"

export const accounts = 8

/** What the job with this number moves. */
export const transferOf = (job: number) => ({ from: job % accounts, to: (job * 5 + 3) % accounts, amount: job + 1 })

/** A job's value is the amount that its attempt paid. The data is the table's column `payer`. */
export const Payments = Batch.define({ topic: "payments", data: Schema.String, success: Schema.Int })

const sometimesFail = Effect.flatMap(Random.next, (dice) => (dice < 0.2 ? Effect.fail("rollback") : Effect.void))

export const sqlJobs = (prefix: string, name: string, input: string) => {
  const query = (text: string) => SqlClient.use((sql) => sql.unsafe(text.replaceAll("@", `${prefix}_`)).values)
  const die = Effect.sync(() => process.kill(process.pid, "SIGKILL"))
  const dieAfterCommit = SqlClient.use((sql) => sql.afterCommit(Effect.asVoid(die)))

  return {
    join: () => Effect.flatMap(Distributed.countdownLatch(name, Number(input)), (latch) => latch.countDown),

    dieAfterJob: () =>
      Batch.transact(
        { batch: name, key: "a" },
        Effect.andThen(query("INSERT INTO @log VALUES ('a')"), dieAfterCommit),
        {
          lastAttempt: true
        }
      ),

    dieAfterStep: () => {
      const step = Effect.andThen(query("INSERT INTO @log VALUES ('step')"), dieAfterCommit)
      return Effect.andThen(
        Batch.onFinish(name, () => step, { transact: true }),
        Effect.never
      )
    },

    /** Delivers every job again and again, as the worst of queues would. Some attempts roll back. */
    ledger: () => {
      const { begin, jobs } = JSON.parse(input)
      const move = Effect.fnUntraced(function* (job: number) {
        const { amount, from, to } = transferOf(job)
        yield* query(`INSERT INTO @log VALUES ('${job}')`)
        yield* query(`UPDATE @accounts SET balance = balance - ${amount} WHERE id = ${from}`)
        yield* Effect.sleep(2)
        yield* query(`UPDATE @accounts SET balance = balance + ${amount} WHERE id = ${to}`)
        yield* sometimesFail
      })
      // The test adds the jobs a few at a time, and the workers crowd on the oldest.
      const deliver = Effect.gen(function* () {
        const { pending } = yield* Distributed.inspect(name)
        const key = pending[yield* Random.nextIntBetween(0, 3)]?.label ?? `${yield* Random.nextIntBetween(0, jobs)}`
        if (pending.length === 0) yield* Effect.sleep(50)
        const result = yield* Batch.transact({ batch: name, key }, move(Number(key)), { lastAttempt: false })
        if (result._tag === "Success") yield* Console.log(`committed ${key}`)
      })
      const report = ({ succeeded }) =>
        Effect.andThen(query(`INSERT INTO @log VALUES ('step ${succeeded}')`), sometimesFail)
      return Effect.gen(function* () {
        yield* Batch.onFinish(name, report, { transact: true })
        yield* Console.log("ready")
        yield* Effect.replicateEffect(Effect.forever(Effect.catch(deliver, () => Effect.sleep(10))), 2, {
          concurrency: 2
        })
      }).pipe(Effect.provideService(BeginTransaction, begin))
    },

    /** As `ledger`, on a batch and on its retry. Each attempt pays another amount, so a value tells its attempt. */
    payments: () => {
      const { begin, failingKey, jobs } = JSON.parse(input)
      const pay = Effect.fnUntraced(function* (payer: string, { batch, key }: Batch.Job) {
        const amount = yield* Random.nextIntBetween(1, 1_000_000)
        yield* query(`INSERT INTO @payments VALUES ('${payer}', '${key}', ${amount})`)
        // Some transactions are long enough for the store to hear of them.
        yield* Effect.sleep(amount % 3 === 0 ? 30 : 2)
        if (batch === name && key === failingKey) return yield* Effect.fail("rollback")
        return yield* Effect.as(sometimesFail, amount)
      })
      const deliverTo = Effect.fnUntraced(function* (batch: string) {
        const { pending } = yield* Distributed.inspect(batch)
        const key = pending[yield* Random.nextIntBetween(0, 3)]?.label ?? `${yield* Random.nextIntBetween(0, jobs)}`
        if (pending.length === 0) yield* Effect.sleep(50)
        yield* Payments.transact({ batch, key }, pay, { lastAttempt: false })
      })
      const keepDeliveringTo = (batch: string) => Effect.forever(Effect.catch(deliverTo(batch), () => Effect.sleep(30)))
      return Effect.gen(function* () {
        yield* Payments.onFinish(
          Effect.fnUntraced(function* ({ batch }) {
            const amounts = Stream.map(batch.jobs({ state: "succeeded" }), ({ value }) => value)
            yield* query(`INSERT INTO @reports VALUES ('${batch.name}', ${yield* Stream.runSum(amounts)})`)
            yield* sometimesFail
          }),
          { transact: true }
        )
        yield* Console.log("ready")
        yield* Effect.forEach([name, `${name}#2`], keepDeliveringTo, { concurrency: 2 })
      }).pipe(Effect.provideService(BeginTransaction, begin))
    }
  }
}
