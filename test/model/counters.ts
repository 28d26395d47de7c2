/**
 * What each counting primitive should do, written from its documentation and sharing nothing with the source.
 * A method returns what the member yields, or the tag of its error.
 */
const max = Number.MAX_SAFE_INTEGER

abstract class Counter {
  cancelled = false
  failures: Array<string> = []
  /** Labels of the checkpoints that still count. */
  open: Array<string> = []
  waiters: Array<any> = []
  /** Set when the primitive must interrupt its forks. */
  stopping = false
  count: number
  onFailure: string

  constructor(count: number, { onFailure }) {
    this.count = count
    this.onFailure = onFailure
  }

  get failedFast() {
    return this.onFailure === "failFast" && this.failures.length > 0
  }

  get refusesForks() {
    return this.cancelled || this.failedFast
  }

  outcome(): string | undefined {
    if (this.cancelled) return "Cancelled"
    if (this.failedFast || (this.count === 0 && this.failures.length > 0)) return `failed ${this.failures.join()}`
    return this.count === 0 ? "ok" : undefined
  }

  snapshot() {
    const outcome = this.outcome()
    const state = outcome === undefined ? "waiting" : ({ ok: "released", Cancelled: "cancelled" }[outcome] ?? "failed")
    return { state, remaining: this.count, waiters: this.waiters.length, pending: this.open }
  }

  /** Gives the outcome, if there is one, to the waiters. */
  wake() {
    const outcome = this.outcome()
    if (outcome !== undefined) for (const waiter of this.waiters.splice(0)) waiter.expected = outcome
  }

  wait(waiter) {
    this.waiters.push(waiter)
  }

  leave(waiter) {
    this.waiters = this.waiters.filter((other) => other !== waiter)
  }

  tryWait() {
    return this.outcome() ?? this.count
  }

  cancel() {
    if (this.outcome() !== undefined) return false
    return (this.cancelled = this.stopping = true)
  }

  /** Counts a new checkpoint, or returns the refusal. */
  abstract admit(): string | undefined

  take(label) {
    const refusal = this.admit()
    if (refusal === undefined) this.open.push(label)
    return refusal
  }

  keepsFailure() {
    return this.outcome() === undefined
  }

  settle(label, failed) {
    if (!this.open.includes(label)) return
    this.open = this.open.filter((other) => other !== label)
    if (failed && this.onFailure !== "ignore" && this.keepsFailure()) {
      this.failures.push(label)
      this.stopping = this.failedFast
    }
    this.lower(1)
  }

  lower(amount) {
    this.count = Math.max(0, this.count - amount)
  }

  startOver(count) {
    Object.assign(this, { count, cancelled: false, failures: [], open: [] })
  }
}

export class Latch extends Counter {
  admit() {
    return undefined
  }
  countDown() {
    this.lower(1)
  }
  arrive(amount) {
    this.lower(amount)
  }
}

export class Event extends Counter {
  initial = this.count

  admit() {
    return this.add(1)
  }
  add(amount) {
    if (this.count === 0) return "AlreadySet"
    if (amount > max - this.count) return "SaturatedCounter"
    this.count += amount
  }
  increment() {
    return this.add(1)
  }
  signal(amount) {
    if (this.count === 0) return "AlreadySet"
    if (amount > this.count) return "TooManySignals"
    return (this.count -= amount) === 0
  }
  decrement() {
    return this.signal(1)
  }
  reset() {
    this.startOver(this.initial)
  }
  resetToCount(count) {
    this.startOver((this.initial = count))
  }
}

export class Group extends Counter {
  admit() {
    return this.add(1)
  }
  override keepsFailure() {
    return !this.cancelled
  }
  override wake() {
    const reports = this.waiters.length > 0 && this.outcome()?.startsWith("failed")
    super.wake()
    if (reports) this.failures = []
  }
  add(amount) {
    if (amount > max - this.count) return "RangeError"
    this.count += amount
  }
  increment() {
    return this.add(1)
  }
  decrement() {
    this.lower(1)
  }
  reset(count) {
    this.startOver(count)
  }
}

export class Shutdown extends Counter {
  hasDrainBegun = false
  /** The label of the checkpoint that the present step runs under. */
  caller: string | undefined
  whileDraining: string

  constructor(count: number, options) {
    super(count, options)
    this.whileDraining = options.whileDraining
  }

  beginDrain() {
    if (!this.hasDrainBegun && this.count > this.open.length) this.lower(1)
    this.hasDrainBegun = true
  }
  isDraining() {
    return this.hasDrainBegun || this.outcome() !== undefined
  }
  admit() {
    return this.spawn()
  }
  spawn() {
    if (this.outcome() !== undefined) return "AlreadyShutdown"
    const isOutside = !this.open.some((label) => label === this.caller)
    if (this.hasDrainBegun && this.whileDraining === "refuse" && isOutside) return "AlreadyShutdown"
    this.count++
  }
  done() {
    const hasHold = this.count > this.open.length
    if (!hasHold && !this.cancelled) return "AlreadyShutdown"
    if (hasHold) this.lower(1)
    return { isLeader: this.count === 0 && !this.cancelled, isCancelled: this.cancelled }
  }
}

export class Round extends Counter {
  size = this.count
  issued = 0
  short = false

  admit() {
    if (this.issued === this.size || this.outcome() !== undefined) return "TooManyCheckpoints"
    this.issued++
  }
  override outcome() {
    if (!this.short) return super.outcome()
    return this.failures.length > 0 ? `failed ${this.failures.join()}` : `issued ${this.issued} of ${this.size}`
  }
  override wake() {
    if (this.waiters.length > 0 && this.open.length === 0 && this.outcome() === undefined) this.short = true
    super.wake()
  }
}
