// An HTTP service that answers 202, sends the mail afterwards, and loses none of it on SIGTERM.
// On that signal it turns unready, serves on for DELAY, stops accepting, drains for up to GRACE, and closes its outbox.
//
//   npm run example:service
//   curl -X POST 'http://127.0.0.1:3000/mail/ops@example.com?delay=5000'    # then press Ctrl-C
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Config, Context, Effect, Fiber, FileSystem, Layer, Queue, Ref, Schema, Semaphore } from "effect"
import { ShutdownBarrier } from "effect-barriers"
import { HttpEffect, HttpRouter, HttpServerResponse } from "effect/http"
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

const status = (code: number) => HttpServerResponse.empty({ status: code })

// One permit for each mail that has been accepted and has not ended.
class Slots extends Context.Service<Slots, Semaphore.Semaphore>()("Slots") {
  static readonly layer = Layer.effect(
    Slots,
    Effect.flatMap(Config.Int("MAX_JOBS").pipe(Config.withDefault(1000)), Semaphore.make)
  )
}

const acceptMail = Effect.fnUntraced(function* (to: string, delay: number) {
  const jobs = yield* ShutdownBarrier.ShutdownBarrier
  const slots = yield* Slots
  if (!(yield* slots.takeIfAvailable(1))) return HttpServerResponse.setHeader(status(429), "retry-after", "1")
  const job = Effect.ensuring(sendMail(to, delay), slots.release(1))
  // The job is counted before the answer is sent, so a 202 is a promise that the drain keeps.
  yield* jobs.background(job, { label: `mail to ${to}` }).pipe(Effect.onError(() => slots.release(1)))
  return status(202)
}, Effect.uninterruptible) // A client that hangs up must not leave a slot without a job to free it.

const MailRoute = HttpRouter.add(
  "POST",
  "/mail/:to",
  HttpRouter.schemaParams(MailRequest).pipe(
    Effect.flatMap(({ delay = 100, to }) => acceptMail(to, delay)),
    Effect.catchTags({
      AlreadyShutdown: () => Effect.succeed(status(503)),
      SchemaError: () => Effect.succeed(status(400))
    })
  )
)

// True from SIGTERM on, which is earlier than the drain.
class Terminating extends Context.Service<Terminating, Ref.Ref<boolean>>()("Terminating") {
  static readonly layer = Layer.effect(Terminating, Ref.make(false))
}

const ReadyRoute = HttpRouter.add(
  "GET",
  "/ready",
  Effect.gen(function* () {
    const jobs = yield* ShutdownBarrier.ShutdownBarrier
    const isLeaving = (yield* Ref.get(yield* Terminating)) || (yield* jobs.isDraining)
    return status(isLeaving ? 503 : 200)
  })
)

const ServeOn = Layer.effectDiscard(
  Effect.gen(function* () {
    const terminating = yield* Terminating
    const delay = yield* Config.Duration("DELAY").pipe(Config.withDefault("5 seconds" as const))
    yield* Effect.addFinalizer(() =>
      Ref.set(terminating, true).pipe(
        Effect.andThen(Effect.log("Not ready, and still serving")),
        Effect.andThen(Effect.sleep(delay))
      )
    )
  })
)

// A busy keep-alive connection outlives the listening socket, and would bring requests until it was cut.
const CloseConnections = HttpRouter.use((router) =>
  Effect.flatMap(Terminating, (terminating) =>
    router.addGlobalMiddleware((app) =>
      HttpEffect.withPreResponseHandler(app, (_request, response) =>
        Effect.map(Ref.get(terminating), (isTerminating) =>
          isTerminating ? HttpServerResponse.setHeader(response, "connection", "close") : response
        )
      )
    )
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
    Effect.map((grace) => ShutdownBarrier.layer({ name: "jobs", grace, whileDraining: "refuse" }))
  )
)

const Server = HttpRouter.serve(Layer.mergeAll(MailRoute, ReadyRoute, CloseConnections), { disableLogger: true }).pipe(
  Layer.provide(
    NodeHttpServer.layerConfig(createServer, {
      host: Config.String("HOST").pipe(Config.withDefault("127.0.0.1")),
      port: Config.Int("PORT").pipe(Config.withDefault(3000)),
      gracefulShutdownTimeout: Config.succeed("5 seconds" as const)
    })
  )
)

// Layers close from the top down.
ServeOn.pipe(
  Layer.provide([Server, Consumer]), // Stop accepting, and finish the open requests.
  Layer.provide([Jobs, Slots.layer, Terminating.layer]), // Drain.
  Layer.provide(Outbox.layer), // Close what the jobs write to.
  Layer.provide(NodeFileSystem.layer),
  Layer.launch,
  NodeRuntime.runMain
)
