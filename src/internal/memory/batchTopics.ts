/** For each topic, its batches in the order in which a consumer should look at them. */
import { type Due, dueLimit, never, type Topic, topicHint } from "../store/batchProtocol.ts"
import { Table } from "./memoryStorage.ts"

export class Topics {
  /** By `topicHint`. A row's key is a batch's name, and its order is the time to look at that batch. */
  readonly #byTopic = new Map<string, Table<null>>()

  /**
   * Sets when a consumer should next look at the batch `name`. A `lookAt` of `never` drops the batch from its topic.
   */
  setLook(topic: Topic, name: string, lookAt: number): void {
    const hint = topicHint(topic)
    const batches = this.#byTopic.get(hint) ?? new Table<null>()
    if (lookAt < never) batches.put({ key: name, order: lookAt, value: null })
    else batches.rows.delete(name)
    if (batches.rows.size > 0) this.#byTopic.set(hint, batches)
    else this.#byTopic.delete(hint)
  }

  due(topic: Topic, now: number): Due {
    const earliest = this.#byTopic.get(topicHint(topic))?.inOrder(dueLimit) ?? []
    const names = earliest.filter(({ order }) => order <= now).map(({ key }) => key)
    const next = earliest.find(({ order }) => order > now)
    return { names, waitMillis: next === undefined ? Infinity : next.order - now }
  }
}
