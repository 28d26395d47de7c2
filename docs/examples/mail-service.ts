// An HTTP service that answers 202, sends the mail afterwards, and loses none of it on SIGTERM.
//
//   npm run example:service
//   curl -X POST 'http://127.0.0.1:3000/mail/ops@example.com?delay=5000'    # then press Ctrl-C
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Config, Context, Effect, Fiber, FileSystem, Layer, Queue, Schema } from "effect"
import { ShutdownBarrier } from "effect-barriers"
import { HttpRouter, HttpServerResponse } from "effect/http"
import { createServer } from "node:http"
import { tmpdir } from "node:os"
import { join } from "node:path"

// The resource that the jobs write to. It stands in for a database pool or a mail connection.
class Outbox extends Context.Service<Outbox, { readonly write: (line: string) => Effect.Effect<void> }>()("Outbox") {
  static readonly layer = Layer.effect(
    Outbox,
    Effect.gen(function* () {
      const path = yield* Config.String("OUTBOX").pipe(Config.withDefault(join(tmpdir(), "outbox.log")))
      const file = yield* (yield* FileSystem.FileSystem).open(path, { flag: "a" })
      yield* Effect.addFinalizer(() => Effect.log("Closing the outbox"))
      return { write: (line) => Effect.orDie(file.writeAll(new TextEncoder().encode(`${JSON.stringify(line)}\n`))) }
    })
  )
}

const sendMail = Effect.fnUntraced(function* (to: string, delay: number) {
  if (!to.includes("@")) return yield* Effect.fail(new Error("not a mail address"))
  yield* Effect.sleep(delay)
  yield* (yield* Outbox).write(to)
})

const MailRequest = Schema.Struct({ to: Schema.String, delay: Schema.optional(Schema.FiniteFromString) })

const Routes = HttpRouter.add(
  "POST",
  "/mail/:to",
  Effect.gen(function* () {
    const { delay = 100, to } = yield* HttpRouter.schemaParams(MailRequest)
    const jobs = yield* ShutdownBarrier.ShutdownBarrier
    // The job is counted before the answer is sent, so a 202 is a promise that the drain keeps.
    yield* jobs.background(sendMail(to, delay), { label: `mail to ${to}` })
    return HttpServerResponse.empty({ status: 202 })
  }).pipe(
    Effect.catchTags({
      AlreadyShutdown: () => Effect.succeed(HttpServerResponse.empty({ status: 503 })),
      SchemaError: () => Effect.succeed(HttpServerResponse.empty({ status: 400 }))
    })
  )
)

const Consumer = Layer.effectDiscard(
  Effect.gen(function* () {
    const jobs = yield* ShutdownBarrier.ShutdownBarrier
    // It stands in for a broker, which keeps the messages that nobody took.
    const broker = yield* Queue.bounded<string>(1)
    yield* Effect.forkScoped(Effect.forever(Effect.delay(Queue.offer(broker, "digest@example.com"), "1 second")))

    // Only the waiting can be interrupted, so a message that was taken always becomes a job.
    const next = Effect.uninterruptibleMask((restore) =>
      restore(Queue.take(broker)).pipe(
        Effect.flatMap((to) => jobs.background(sendMail(to, 100), { label: `queued mail to ${to}` })),
        Effect.flatMap((job) => restore(Fiber.await(job)))
      )
    )
    yield* jobs.background(
      Effect.raceFirst(Effect.forever(next), jobs.draining).pipe(Effect.andThen(Effect.log("The consumer stopped"))),
      { label: "consumer" }
    )
  })
)

const Jobs = Layer.unwrap(
  Config.Duration("GRACE").pipe(
    Config.withDefault("30 seconds" as const),
    Effect.map((grace) => ShutdownBarrier.layer({ name: "jobs", grace }))
  )
)

const Server = NodeHttpServer.layerConfig(createServer, {
  host: Config.succeed("127.0.0.1"),
  port: Config.Int("PORT").pipe(Config.withDefault(3000))
})

// Layers close from the top down: stop accepting, then drain the jobs, then close what they write to.
Layer.mergeAll(HttpRouter.serve(Routes, { disableLogger: true }).pipe(Layer.provide(Server)), Consumer).pipe(
  Layer.provide(Jobs),
  Layer.provide(Outbox.layer),
  Layer.provide(NodeFileSystem.layer),
  Layer.launch,
  NodeRuntime.runMain
)
