/**
 * Makes tokens. Claims a token's checkpoint, and fails it if its work was forked and never started.
 *
 * A fiber that is interrupted before its first step runs nothing, so the checkpoint never hears of it. The claimer's
 * end is no sign by itself, since it may have left the work in a queue. So this watches the first fiber that the claimer
 * forks after the claim, or after calling `use`.
 */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Supervisor from "effect/Supervisor"
import type { Checkpoint } from "../../Checkpoint.ts"
import type { StoreError } from "../../Errors.ts"
import { defect } from "../failureText.ts"
import { checkOptions, configure } from "../input.ts"
import { counterRules } from "../rules/counterRules.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { bindToFiber } from "../core/binding.ts"
import { CheckpointImpl, handOff } from "../core/checkpointImpl.ts"
import { Handle } from "../core/handle.ts"
import { formatToken, type Token } from "./names.ts"
import { checkMillis, type Client } from "./client.ts"
import { Session } from "./session.ts"
import { StoreBackend } from "./storeBackend.ts"

interface Expected {
  readonly checkpoint: Claimed
  readonly claimer: AnyFiber
  readonly context: Context.Context<never>
  hasRun: boolean
}

/** By the claimer until it forks, and then by the fork. */
const byClaimer = new WeakMap<AnyFiber, Expected>()
const byFork = new WeakMap<AnyFiber, Expected>()

const onInterrupted = (expected: Expected): void => {
  const { checkpoint, claimer, context, hasRun } = expected
  const message = "Its work was forked, and interrupted before it started. A fork ends with its caller."
  const fail = (): unknown =>
    checkpoint.isUnused && checkpoint.latest === expected && checkpoint.settle(defect(message), context)
  // A claimer that lives may still mean to use it, unless this was surely the work.
  if (checkpoint.status === "starting" && !hasRun) fail()
  else claimer.addObserver(fail)
}

const watchers = new WeakSet<Supervisor.Supervisor>()

const forkWatcher = (outer: Supervisor.Supervisor | undefined): Supervisor.Supervisor => ({
  onStart(fiber, parent) {
    outer?.onStart(fiber, parent)
    const expected = parent && byClaimer.get(parent)
    if (expected && byClaimer.delete(parent) && expected.checkpoint.isUnused) byFork.set(fiber, expected)
  },
  onBlock(fiber, blocker) {
    outer?.onBlock(fiber, blocker)
    const expected = byFork.get(fiber)
    if (expected !== undefined) expected.hasRun = true
  },
  onUnblock: (fiber) => outer?.onUnblock(fiber),
  onEnd(fiber, exit) {
    outer?.onEnd(fiber, exit)
    const expected = byFork.get(fiber)
    // A supervisor must not change anything from inside the runtime.
    if (expected?.checkpoint.isUnused && Exit.hasInterrupts(exit)) {
      fiber.currentDispatcher.scheduleTask(() => onInterrupted(expected), 0)
    }
  }
})

class Claimed extends CheckpointImpl<StoreError> {
  /** An earlier fork says nothing once `use` has been called. */
  latest: Expected | undefined

  get isUnused(): boolean {
    return this.status === "bound" || this.status === "starting"
  }

  watchNextFork(claimer: AnyFiber | undefined): void {
    if (claimer === undefined || !this.isUnused) return
    byClaimer.set(claimer, (this.latest = { checkpoint: this, claimer, context: claimer.context, hasRun: false }))
    const outer = claimer.getRef(Supervisor.Supervisor)
    if (outer !== undefined && watchers.has(outer)) return
    const watcher = forkWatcher(outer)
    watchers.add(watcher)
    claimer.setContext(Context.add(claimer.context, Supervisor.Supervisor, watcher))
  }

  override get use(): Checkpoint<StoreError>["use"] {
    const use = super.use
    return (effect) => (this.watchNextFork(Fiber.getCurrent()), use(effect))
  }
}

/** A claimer does not join, so it knows neither the kind nor the policy. The store applies the real ones. */
const unknownRules = { ...counterRules("Checkpoint of"), changes: {}, nests: true }

/** A process's claims on one primitive share a session, and so a lease. */
const claimers = new WeakMap<Client, Map<string, Handle<void, StoreError>>>()

const claimerOf = (client: Client, { instance, name }: Token): Handle<void, StoreError> => {
  const handles = claimers.get(client) ?? new Map<string, Handle<void, StoreError>>()
  const key = `${instance} ${name}`
  if (handles.has(key)) return handles.get(key)!
  const config = configure(unknownRules, { name })
  const session = new Session(client, name, config.title, instance, "claims")
  const handle = new Handle(new StoreBackend<void>(config, session))
  session.onRetire = () => handles.get(key) === handle && handles.delete(key)
  claimers.set(client, handles.set(key, handle))
  return handle
}

export const claim = (client: Client, token: Token): Effect.Effect<Checkpoint<StoreError> | undefined, StoreError> =>
  Effect.withFiber((fiber) => {
    const handle = claimerOf(client, token)
    const claiming = (handle.backend as StoreBackend<void>).checkpoints.claim(token.checkpoint, ({ epoch, label }) => {
      const checkpoint = new Claimed(handle, label, fiber).open(epoch)
      bindToFiber(checkpoint, fiber)
      return checkpoint
    })
    return Effect.tap(claiming, (checkpoint) => Effect.sync(() => checkpoint?.watchNextFork(fiber)))
  }).pipe(Effect.uninterruptible)

export const makeToken = (
  checkpoint: Checkpoint<StoreError>,
  options: { readonly claimWithin?: Duration.Input | undefined } | undefined
): Effect.Effect<string, StoreError> =>
  Effect.suspend(() => {
    if (!(checkpoint instanceof CheckpointImpl && checkpoint.handle.backend instanceof StoreBackend)) {
      throw new TypeError("Distributed.token: expected a checkpoint of a primitive from Distributed")
    }
    const { checkpoints, config, identity } = checkpoint.handle.backend
    const within = checkOptions(options)?.claimWithin
    const claimMillis = within === undefined ? 0 : checkMillis("Distributed.token: claimWithin", within)
    return Effect.map(checkpoints.handOff(checkpoint, claimMillis), (id) => {
      handOff(checkpoint)
      checkpoint.handle.checkpoints.remove(checkpoint)
      return formatToken({ name: config.name!, instance: identity, checkpoint: id })
    })
  }).pipe(Effect.uninterruptible)
