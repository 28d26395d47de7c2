/**
 * The values of a group's successful tasks in the order they came, each with its task's position in the order added.
 *
 * They are kept in chunks, because copying one large array whenever it grows is a quarter of the cost of a task.
 */
const chunkSize = 1024

/** `values[i]` is from the task at `positions[i]`. */
interface Chunk<A> {
  readonly positions: Array<number>
  readonly values: Array<A>
}

/**
 * An array whose elements are all unset, which JavaScript calls holes. Setting an element allocates nothing more, and
 * `forEach`, `filter` and `flatMap` skip the holes that are left.
 */
const holes = <A>(length: number): Array<A> => {
  const array: Array<A> = []
  array.length = length
  return array
}

export class Successes<A> {
  size = 0
  /** The first chunk starts empty and grows, so that a small group stays small. */
  #lastChunk: Chunk<A> = { positions: [], values: [] }
  readonly #chunks: Array<Chunk<A>> = [this.#lastChunk]

  add(position: number, value: A): void {
    const index = this.size % chunkSize
    if (index === 0 && this.size > 0) {
      this.#lastChunk = { positions: holes(chunkSize), values: holes(chunkSize) }
      this.#chunks.push(this.#lastChunk)
    }
    this.#lastChunk.positions[index] = position
    this.#lastChunk.values[index] = value
    this.size++
  }

  /** The first `count` values that came. */
  first(count: number): Array<A> {
    const chunks = this.#chunks.slice(0, Math.ceil(count / chunkSize))
    return chunks.flatMap((chunk) => chunk.values).slice(0, count)
  }

  /** `taskCount` includes the tasks that did not succeed. */
  inOrderAdded(taskCount: number): Array<A> {
    const byPosition = holes<A>(taskCount)
    for (const { positions, values } of this.#chunks) {
      positions.forEach((position, index) => {
        byPosition[position] = values[index] as A
      })
    }
    // Each task that did not succeed has left a hole, which `filter` drops.
    return taskCount === this.size ? byPosition : byPosition.filter(() => true)
  }
}
