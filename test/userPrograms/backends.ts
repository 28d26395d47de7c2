/** How each back end makes two handles on one primitive, and carries a checkpoint to a consumer. */
import { Effect, Option, type Scope } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import * as Threads from "effect-barriers/Threads"
import { fibers } from "../support/fibers.ts"
import { uniqueName } from "../support/redis.ts"
import { threads } from "../support/threads.ts"
import type { Subject } from "./subjects.ts"
import { taskHandles } from "./taskHandles.ts"

export interface Connection {
  /** One handle, or two where there can be. */
  readonly make: (kind: Subject["kind"], size: number, options: object) => Effect.Effect<Array<any>, any, any>
  readonly send: (checkpoint: any) => Effect.Effect<any, any>
  readonly receive: (parcel: any) => Effect.Effect<Option.Option<any>, any>
}

export interface Backend {
  readonly name: string
  readonly isStore: boolean
  /** The real time that news can take to arrive. It is spent only on a run that is about to fail. */
  readonly patienceMillis: number
  readonly connect: Effect.Effect<Connection, any, Scope.Scope>
}

const makeIn = (constructors, kind, size, options): Effect.Effect<any> =>
  kind === "shutdown" ? constructors.shutdown(options) : constructors[kind](kind === "group" ? 0 : size, options)

export const onFibers: Backend = {
  name: "fibers",
  isStore: false,
  patienceMillis: 0,
  connect: Effect.succeed({
    make: (kind, size, options) =>
      kind === "tasks" ? taskHandles(size, options) : Effect.map(makeIn(fibers, kind, size, options), (made) => [made]),
    send: Effect.succeed,
    receive: Effect.succeedSome
  })
}

export const onThreads: Backend = {
  name: "threads",
  isStore: false,
  patienceMillis: 2000,
  connect: Effect.succeed({
    make: Effect.fnUntraced(function* (kind, size, options) {
      const made = yield* makeIn(threads, kind, size, options)
      return kind === "pool" ? [made] : [made, yield* Threads.attach(structuredClone(yield* Threads.share(made)))]
    }),
    send: Threads.share,
    receive: (handle) => Effect.map(Threads.attach(structuredClone(handle)), Option.some)
  })
}

const joins = {
  group: (name, _size, options) => Distributed.waitGroup(name, options),
  shutdown: (name, _size, options) => Distributed.shutdownBarrier(name, options),
  latch: Distributed.countdownLatch,
  event: Distributed.countdownEvent,
  pool: Distributed.poolBarrier,
  barrier: Distributed.barrier
}

/** `open` yields the stores of two processes. The second consumes the hand-offs. */
export const onStores = (
  name: string,
  patienceMillis: number,
  open: Effect.Effect<Array<Distributed.Store>, any, Scope.Scope>
): Backend => ({
  name,
  isStore: true,
  patienceMillis,
  connect: Effect.map(open, (stores) => ({
    make: (kind, size, options) => {
      const join: Effect.Effect<any, any, any> = joins[kind](uniqueName(), size, options)
      const joiners = kind === "pool" ? stores.slice(0, 1) : stores
      return Effect.forEach(joiners, (store) => Effect.provideService(join, Distributed.Store, store))
    },
    send: Distributed.token,
    receive: (token) => Effect.provideService(Distributed.claim(token), Distributed.Store, stores[1]!)
  }))
})
