/**
 * The connections that stores have taken from one client, and the queue of their requests.
 *
 * - Requests are served in the order they came. They wait here, and one fiber waits for all of them in the client's
 *   queue. That fiber keeps its place in the queue when a request is interrupted.
 * - Stores take at most half of a pool. Of a pool of two or more they keep one connection, the spare, so that callers'
 *   transactions can fill the rest while leases are still renewed.
 * - Where there is only one connection, stores and the application take turns with it.
 */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Semaphore from "effect/Semaphore"
import type { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import { type PgPool, poolOf } from "./pgClient.ts"
import { type Reservation, reserve } from "./reservation.ts"

/** How many fibers wait in a pool's queue for the stores, at most. */
const reservingLimit = 100

/** A connection that the stores have taken. */
export interface Held {
  readonly reservation: Reservation
  isLent: boolean
  /** When the server last answered on it, by `performance.now`. */
  answeredAt: number
  /** How many more requests it serves before it goes back to the client. */
  loansLeft: number
}

/** A request that waits for a connection. */
export interface Borrower {
  readonly onLent: (held: Held) => void
  readonly onFailure: (failure: Exit.Failure<unknown, SqlError>) => void
}

export class Connections {
  readonly pool: PgPool | undefined
  /** Whether a store can be reached while a caller's transaction holds a connection and waits for the store. */
  readonly hasSpare: boolean
  /**
   * One permit for each connection that is neither the spare nor listening. The transactions of jobs and steps wait for
   * these permits, since in the client's queue they would all be ahead of a store that needs a connection.
   */
  readonly transactionPermits: Semaphore.Semaphore
  /** The callbacks by which `distrust` reaches the connections that listen for hints, which are not in `#held`. */
  readonly onDistrust: Set<() => void> = new Set()
  readonly #sql: SqlClient
  readonly #runFork: <A, E>(effect: Effect.Effect<A, E>) => Fiber.Fiber<A, E>
  readonly #size: number
  readonly #held = new Set<Held>()
  readonly #borrowers = new Set<Borrower>()
  /** The fibers that wait in the client's queue for the stores. */
  readonly #reserving = new Set<Fiber.Fiber<unknown, unknown>>()
  /** How many of the pool's connections listen for hints. */
  #listeners = 0
  /** How many of the pool's idle connections are still to be destroyed. */
  #distrusted = 0
  #isDispatching = false
  #isClosed = false

  constructor(sql: SqlClient, context: Context.Context<never>) {
    this.#sql = sql
    this.#runFork = Effect.runForkWith(context)
    this.pool = poolOf(sql)
    this.#size = this.pool?.size ?? 1
    this.hasSpare = this.#size >= 2
    this.transactionPermits = Semaphore.makeUnsafe(this.#notKept)
  }

  get #notKept(): number {
    return this.#size - this.#listeners - (this.hasSpare ? 1 : 0)
  }

  /** How many connections may be held for requests. */
  get #limit(): number {
    return Math.max(1, Math.floor(this.#size / 2)) - this.#listeners
  }

  get isBusy(): boolean {
    return Array.from(this.#held).some(({ isLent }) => isLent)
  }

  /** Whether the stores' half has room for one more connection that listens, beside the spare. */
  get hasRoomToListen(): boolean {
    return this.#limit > 1
  }

  countListener(change: 1 | -1): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.#listeners += change
      return this.transactionPermits.resize(this.#notKept)
    })
  }

  borrow(borrower: Borrower): void {
    this.#borrowers.add(borrower)
    this.#dispatch()
  }

  stopWaiting(borrower: Borrower): void {
    this.#borrowers.delete(borrower)
  }

  /** Ends a loan. A connection that may be broken goes back to the client, which can tell whether it is broken. */
  endLoan(held: Held, { mayBeBroken }: { readonly mayBeBroken: boolean }): void {
    held.isLent = false
    if (mayBeBroken) this.#giveBack(held)
    this.#dispatch()
  }

  /**
   * For when a connection has turned out to be silent or read-only. Other open connections most likely are too, and
   * finding that out one by one would take longer than a lease. So this destroys the pool's idle connections, and
   * those that the stores hold and `isSuspect` picks. The pool opens new ones as they are needed.
   */
  distrust(isSuspect: (held: Held) => boolean): void {
    if (this.pool === undefined) return
    for (const held of this.#held) {
      if (!isSuspect(held)) continue
      this.#held.delete(held)
      held.reservation.destroy()
    }
    for (const listenAgain of this.onDistrust) listenAgain()
    this.destroyIdleInPool()
  }

  /** `#onReserved` does the destroying, as the pool hands its idle connections out one by one. */
  destroyIdleInPool(): void {
    this.#distrusted = this.pool?.stats().idle ?? 0
    this.#dispatch()
  }

  /**
   * Runs twice a second. It asks for a spare again if an earlier try has failed. And while the application queues for
   * the pool, it takes another place in that queue: if the spare breaks, one of these places is then close to the
   * front.
   */
  tick(): void {
    if (this.#needsAnotherPlace) this.#reserveOne()
    this.#dispatch()
  }

  get #needsAnotherPlace(): boolean {
    if (this.pool === undefined || !this.hasSpare) return false
    const { pending } = this.pool.stats()
    const places = this.#reserving.size
    const isApplicationQueueing = pending > places
    if (isApplicationQueueing) return places < reservingLimit
    // A pool that multiplexes, and so runs several fibers' statements on one connection, can reserve a connection that
    // is in use. The reserving fiber then leaves the queue, but waits for the application's statements on that
    // connection, which may never end.
    const isStuckOutsideQueue = this.#held.size === 0 && pending === 0 && places > 0
    return isStuckOutsideQueue && places < Math.max(2, this.#limit)
  }

  /** A connection that is lent goes back when its loan ends. */
  close(): void {
    this.#isClosed = true
    for (const fiber of this.#reserving) fiber.interruptUnsafe()
    this.#dispatch()
  }

  get #wantsConnection(): boolean {
    if (this.#isClosed) return false
    if (this.hasSpare && this.#held.size === 0) return true
    return this.#borrowers.size > 0 && this.#held.size < this.#limit
  }

  /** Lends the idle connections, gives back those that are not needed, and reserves one more if one is needed. */
  #dispatch(): void {
    // A borrower can run to its end inside `onLent`, and so call `#dispatch` again. That call can return at once, since
    // the loop below goes on until nothing is left to do.
    if (this.#isDispatching) return
    this.#isDispatching = true
    let hasActed = true
    while (hasActed) hasActed = this.#useOneIdleConnection()
    this.#isDispatching = false
    const hasIdleToDestroy = this.#distrusted > 0 && !this.#isClosed
    if ((this.#wantsConnection || hasIdleToDestroy) && this.#reserving.size === 0) this.#reserveOne()
  }

  /** Lends one idle connection, or gives one back. Yields whether it did either. */
  #useOneIdleConnection(): boolean {
    const [borrower] = this.#borrowers
    for (const held of this.#held) {
      if (held.isLent) continue
      const mayServe = held.loansLeft > 0 && this.#held.size <= this.#limit
      if (borrower !== undefined && mayServe) {
        this.#borrowers.delete(borrower)
        held.isLent = true
        held.loansLeft--
        borrower.onLent(held)
        return true
      }
      const isSpare = this.hasSpare && this.#held.size === 1 && !this.#isClosed
      if (!isSpare) {
        this.#giveBack(held)
        return true
      }
    }
    return false
  }

  #hold(reservation: Reservation): void {
    // Without a spare there is only one connection. It serves the requests that are waiting at this moment, and then it
    // is the application's turn.
    const loansLeft = this.hasSpare ? Infinity : this.#borrowers.size
    this.#held.add({ reservation, isLent: false, answeredAt: -Infinity, loansLeft })
  }

  #giveBack(held: Held): void {
    this.#held.delete(held)
    held.reservation.giveBack()
  }

  #reserveOne(): void {
    // The reserving fiber itself calls `#onReserved`, uninterruptibly, so that an interruption cannot lose a
    // connection.
    const waiting = Effect.uninterruptibleMask((restore) =>
      Effect.withFiber((fiber) => {
        this.#reserving.add(fiber)
        return Effect.map(Effect.exit(reserve(this.#sql, restore)), (exit) => {
          this.#reserving.delete(fiber)
          if (Exit.isSuccess(exit)) this.#onReserved(exit.value)
          else this.#onNotReserved(exit)
        })
      })
    )
    this.#runFork(waiting)
  }

  /** Takes in a connection that the client has just handed out. */
  #onReserved(reservation: Reservation): void {
    if (this.pool !== undefined && this.#distrusted > 0) {
      // The application may have taken some of the idle connections meanwhile.
      this.#distrusted = Math.min(this.#distrusted - 1, this.pool.stats().idle)
      reservation.destroy()
    } else if (this.#wantsConnection) {
      this.#hold(reservation)
    } else {
      // An idle spare may have been closed without anyone noticing, and the pool hands out no closed connection.
      // So the new connection takes the spare's place.
      const spare = Array.from(this.#held).find(({ isLent }) => !isLent)
      if (spare === undefined) {
        reservation.giveBack()
      } else {
        this.#giveBack(spare)
        this.#hold(reservation)
      }
    }
    this.#dispatch()
  }

  /** Asking again at once could spin while the database is down, so that is left to the next borrower or `tick`. */
  #onNotReserved(failure: Exit.Failure<unknown, SqlError>): void {
    this.#distrusted = 0
    // The borrowers can still be served by a connection that is held.
    if (this.#held.size > 0) return
    const borrowers = Array.from(this.#borrowers)
    this.#borrowers.clear()
    for (const { onFailure } of borrowers) onFailure(failure)
  }
}
