import type { Client } from "./client.ts"

/** A map for each client, garbage-collected with the client. Callers of one store find what they share in it. */
export class PerClient<A> {
  readonly #maps = new WeakMap<Client, Map<string, A>>()

  get(client: Client, key: string): A | undefined {
    return this.#maps.get(client)?.get(key)
  }

  /** If `isOffered`, puts the value under the key, unless the key has a value already. Otherwise deletes the value. */
  offerWhile(isOffered: boolean, client: Client, key: string, value: A): void {
    if (!isOffered) return this.delete(client, key, value)
    const map = this.#maps.get(client) ?? new Map<string, A>()
    if (!map.has(key)) map.set(key, value)
    this.#maps.set(client, map)
  }

  /** Does nothing if the key has another value by now. */
  delete(client: Client, key: string, value: A): void {
    const map = this.#maps.get(client)
    if (map?.get(key) === value) map.delete(key)
  }
}
