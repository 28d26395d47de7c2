/** What a `TaskGroup` should do once everything has come to rest, in the plainest terms. */
export class Tasks {
  /** In the order added. `end` is absent while the task is open. */
  tasks: Array<{ label: string; isRunning: boolean; end?: "ok" | "failed" | "stopped" }> = []
  results: Array<string> = []
  errors: Array<string> = []
  /** The calls that are suspended. Each gets `expected` when it should return. */
  adders: Array<any> = []
  waiters: Array<any> = []
  halt: "finished" | "failedFast" | "cancelled" | undefined
  options: { concurrency: number; capacity: number; onFailure: string }

  constructor(options) {
    this.options = options
  }

  get open() {
    return this.tasks.filter(({ end }) => end === undefined)
  }

  get running() {
    return this.open.filter(({ isRunning }) => isRunning).map(({ label }) => label)
  }

  get isStopped() {
    return this.halt === "failedFast" || this.halt === "cancelled"
  }

  addFromTask(label) {
    this.tasks.push({ label, isRunning: false })
  }

  end(label, isSuccess) {
    this.tasks.find((task) => task.label === label)!.end = isSuccess ? "ok" : "failed"
    ;(isSuccess ? this.results : this.errors).push(label)
    if (!isSuccess && this.options.onFailure === "failFast") this.stop("failedFast")
  }

  stop(halt) {
    if (this.halt !== undefined) return false
    this.halt = halt
    for (const task of this.open) task.end = "stopped"
    return true
  }

  get joinFailure() {
    return { fails: this.halt === "cancelled" ? [...this.errors, "Cancelled"] : this.errors }
  }

  outcomeOf({ kind, size }) {
    const { errors, halt, isStopped, open, results, tasks } = this
    const labels = (...ends) => tasks.filter(({ end }) => ends.includes(end)).map(({ label }) => label)
    const hasFailed = errors.length > 0 || isStopped
    if (kind === "quorum") {
      if (results.length >= size) return { yields: results.slice(0, size) }
      if (results.length + open.length >= size) return undefined
      return hasFailed ? this.joinFailure : { fails: ["WaitError"] }
    }
    if (halt === undefined) return undefined
    if (kind === "join") return hasFailed ? this.joinFailure : { yields: labels("ok") }
    if (halt === "cancelled") return { fails: ["Cancelled"] }
    if (kind === "partition") return { yields: [labels("ok"), labels("failed", "stopped")] }
    return hasFailed ? { fails: ["WaitError"] } : { yields: undefined }
  }

  rest() {
    const { capacity, concurrency } = this.options
    // A quorum goes by the tasks that were counted, before any suspended caller has added its own.
    for (const waiter of this.waiters) if (waiter.kind === "quorum") waiter.expected = this.outcomeOf(waiter)
    const wasAboutToAdd = this.adders.length > 0
    while (this.adders.length > 0 && this.open.length < concurrency + capacity) {
      const adder = this.adders.shift()
      if (this.halt === undefined) this.addFromTask(adder.label)
      adder.expected = this.isStopped ? this.joinFailure : this.halt ? { fails: ["died"] } : { yields: undefined }
    }
    for (const task of this.open.slice(0, concurrency)) task.isRunning = true
    if (this.waiters.length > 0 && this.open.length === 0 && !wasAboutToAdd) this.halt ??= "finished"
    for (const waiter of this.waiters) waiter.expected ??= this.outcomeOf(waiter)
    this.waiters = this.waiters.filter(({ expected }) => expected === undefined)
  }

  snapshot() {
    const ended = this.halt === "cancelled" ? "cancelled" : this.errors.length > 0 ? "failed" : "released"
    return {
      state: this.halt === undefined ? "waiting" : ended,
      remaining: this.open.length,
      waiters: this.waiters.length,
      pending: this.open.map(({ label }) => label)
    }
  }
}
