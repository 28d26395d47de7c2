/** Reads the `items` of `TaskGroup.stream`, no faster than the stream asks for them. */
import * as Channel from "effect/Channel"
import type * as Context from "effect/Context"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Pull from "effect/Pull"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { show } from "../input.ts"
import type { AnyWork } from "./task.ts"

export type Items<Item, E, R> = Iterable<Item> | Stream.Stream<Item, E, R>

export interface Source {
  /**
   * Runs as one of the group's tasks, and ends as the items do. So the group stops and awaits the source, and reports
   * its failure, as it does for any task.
   */
  readonly task: AnyWork
  /** Whether `task` is idle until the next `read`. */
  readonly canRead: boolean
  /** Asks for more items. They reach the inbox before `read` returns, or later. */
  read(): void
}

/** Where a source puts the items that it has read. */
export interface Inbox<Item> {
  append(item: Item): void
  /** The source has become ready for the next `read`. */
  sourceIsIdle(): void
}

/** What a `Stream` of items runs in. */
export interface Surroundings {
  /** The services of the fiber that runs the stream. */
  readonly context: Context.Context<never>
  /**
   * Holds the resources that the `Stream` of items acquires. This scope closes after the group, since tasks may still
   * use those resources after the last item is read.
   */
  readonly scope: Scope.Scope
}

/** Each `read` takes one item. */
class IterableSource<Item> implements Source {
  readonly #inbox: Inbox<Item>
  readonly #items: Iterable<Item>
  /** Present from the start of `task` until the items have ended or `task` is interrupted. */
  #reading: { readonly iterator: Iterator<Item>; readonly endTask: (exit: Effect.Effect<void>) => void } | undefined

  constructor(items: Iterable<Item>, inbox: Inbox<Item>) {
    this.#items = items
    this.#inbox = inbox
  }

  readonly task: AnyWork = Effect.callback<void>((endTask) => {
    const iterator = this.#items[Symbol.iterator]()
    this.#reading = { iterator, endTask }
    this.#inbox.sourceIsIdle()
    // On an interruption, a generator gets to run its `finally`, as it does when a loop over it breaks.
    return Effect.sync(() => {
      this.#reading = undefined
      iterator.return?.()
    })
  })

  get canRead(): boolean {
    return this.#reading !== undefined
  }

  read(): void {
    if (this.#reading === undefined) return
    const { endTask, iterator } = this.#reading
    let end: Effect.Effect<void> = Effect.void
    try {
      const next = iterator.next()
      if (!next.done) return this.#inbox.append(next.value)
    } catch (error) {
      end = Effect.die(error)
    }
    this.#reading = undefined
    endTask(end)
  }
}

/** Each `read` pulls one chunk. The first chunk needs no `read`, since a new group has a free slot. */
class StreamSource<Item> implements Source {
  readonly task: AnyWork
  #nextRead: Deferred.Deferred<void> | undefined

  constructor(items: Stream.Stream<Item, unknown, unknown>, inbox: Inbox<Item>, { context, scope }: Surroundings) {
    const deliver = (chunk: ReadonlyArray<Item>): Effect.Effect<void> => {
      const nextRead = Deferred.makeUnsafe<void>()
      for (const item of chunk) inbox.append(item)
      this.#nextRead = nextRead
      inbox.sourceIsIdle()
      return Deferred.await(nextRead)
    }
    const readAll = Effect.flatMap(Channel.toPullScoped(Stream.toChannel(items), scope), (pull) =>
      Effect.forever(Effect.flatMap(pull, deliver), { disableYield: true })
    )
    // If `items` requires a `Scope`, that is the one in `context`, and not the task's own.
    this.task = Effect.provideContext(
      Pull.catchDone(readAll, () => Effect.void),
      context
    )
  }

  get canRead(): boolean {
    return this.#nextRead !== undefined
  }

  read(): void {
    const nextRead = this.#nextRead
    this.#nextRead = undefined
    if (nextRead !== undefined) Deferred.doneUnsafe(nextRead, Effect.void)
  }
}

export const makeSource = <Item>(
  items: Items<Item, unknown, unknown>,
  inbox: Inbox<Item>,
  surroundings: Surroundings
): Source => {
  if (Stream.isStream(items)) return new StreamSource(items, inbox, surroundings)
  // A string and an Effect are iterable too, but whoever passes one has made a mistake.
  if (Predicate.isIterable(items) && typeof items !== "string" && !Effect.isEffect(items)) {
    return new IterableSource(items, inbox)
  }
  const hint = typeof items === "string" ? " For one item, put it in an array." : ""
  throw new TypeError(`TaskGroup.stream: items must be an Iterable or a Stream, got ${show(items)}.${hint}`)
}
