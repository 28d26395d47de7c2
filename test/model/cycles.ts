/** What `Barrier` and `Phaser` should do. See `counters.ts`. */
abstract class Cycle {
  ending: string | undefined
  generation = 0
  open: Array<string> = []
  waiters: Array<any> = []
  stopping = false

  get refusesForks() {
    return this.ending === "Cancelled"
  }

  get state() {
    return this.ending === undefined ? "waiting" : this.ending === "Cancelled" ? "cancelled" : "failed"
  }

  release(outcome) {
    for (const waiter of this.waiters.splice(0)) waiter.expected = outcome
  }

  wake() {
    if (this.ending !== undefined) this.release(this.ending)
  }

  cancel() {
    if (this.ending !== undefined) return false
    this.ending = "Cancelled"
    return (this.stopping = true)
  }

  take(label): undefined {
    this.open.push(label)
  }

  settle(label, failed) {
    if (this.open.includes(label) && failed) this.ending ??= "Broken"
    this.open = this.open.filter((other) => other !== label)
  }
}

export class Barrier extends Cycle {
  arrived = 0
  parties: number
  onInterrupt: string
  onLeave: string
  /** Set once a member has ended, if that rules out waiting. */
  shorthanded = false

  constructor(parties, { onInterrupt, onLeave }) {
    super()
    this.parties = parties
    this.onInterrupt = onInterrupt
    this.onLeave = onLeave
  }

  snapshot() {
    return {
      state: this.state,
      remaining: this.parties - this.arrived,
      waiters: this.waiters.length,
      pending: this.open
    }
  }

  wait(waiter) {
    this.waiters.push(waiter)
    if (this.shorthanded && this.arrived + 1 < this.parties) this.ending ??= "Broken"
    if (this.ending !== undefined || ++this.arrived < this.parties) return
    this.arrived = 0
    this.release(`passed ${this.generation++}`)
  }

  leave(waiter) {
    this.waiters = this.waiters.filter((other) => other !== waiter)
    this.arrived--
    if (this.onInterrupt === "break") this.ending = "Broken"
  }

  override settle(label, failed) {
    if (this.open.includes(label) && this.onLeave === "break") this.shorthanded = true
    super.settle(label, failed)
  }

  override wake() {
    if (this.shorthanded && this.waiters.length > 0) this.ending ??= "Broken"
    super.wake()
  }

  reset() {
    this.release("Cancelled")
    Object.assign(this, { arrived: 0, ending: undefined, open: [], shorthanded: false })
  }
}

export class Phaser extends Cycle {
  /** Parties that called `arrive`, and those that were parked when it broke. */
  announced = new Set<string>()

  get missing() {
    return this.open.filter((label) => !this.announced.has(label) && !this.waiters.some(({ party }) => party === label))
  }

  snapshot() {
    return { state: this.state, remaining: this.missing.length, waiters: this.waiters.length, pending: this.missing }
  }

  endPhaseIfComplete() {
    if (this.ending !== undefined || this.missing.length > 0) return
    this.announced.clear()
    this.release(`passed ${this.generation++}`)
  }

  override wake() {
    if (this.ending !== undefined) for (const { party } of this.waiters) this.announced.add(party)
    super.wake()
  }

  wait(waiter) {
    if (this.ending !== undefined) return void (waiter.expected = this.ending)
    this.waiters.push(waiter)
    this.endPhaseIfComplete()
  }

  arrive(party) {
    if (this.ending !== undefined) return this.ending
    const { generation } = this
    this.announced.add(party)
    this.endPhaseIfComplete()
    return generation
  }

  leave(waiter) {
    this.waiters = this.waiters.filter((other) => other !== waiter)
  }

  override settle(label, failed) {
    super.settle(label, failed)
    this.endPhaseIfComplete()
  }
}
