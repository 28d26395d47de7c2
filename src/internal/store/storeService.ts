/** The `Store` service, for the modules that stand on it. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import { checkName } from "./names.ts"
import { storeError } from "./storeErrors.ts"
import type { Transactions } from "./transactionProtocol.ts"
import type { Client } from "./client.ts"

/** Where the primitives and batches live. It is opaque: provide it with one of the layers of `Distributed`. */
export interface Store {
  readonly "~effect-barriers/Store": unknown
}

/** The service key. */
export const Store: Context.Service<Store, Store> = /* @__PURE__ */ Context.Service("effect-barriers/Distributed/Store")

/** @internal */
export const storeOf = (client: Client): Store => ({ "~effect-barriers/Store": client })

/** @internal */
export const storeClient: Effect.Effect<Client, never, Store> = /* @__PURE__ */ Store.useSync(
  (store) => store["~effect-barriers/Store"] as Client
)

/** @internal */
export const clientFor = (operation: string, name: string): Effect.Effect<Client, StoreError, Store> =>
  Effect.andThen(checkName(`${operation}: the name`, name), storeClient)

/**
 * Checks that the caller may run attempts or finishing steps. Yields the store's transactions if it `commits`.
 * @internal
 */
export const transactionsFor = (
  operation: string,
  transactions: Transactions | undefined,
  commits: boolean
): Effect.Effect<Transactions | undefined, StoreError> =>
  Effect.withFiber(({ context }) => {
    const lacking = commits ? "a transaction needs the store of Distributed.layerSql" : undefined
    const objection = transactions === undefined ? lacking : transactions.objection(context, commits)
    if (objection !== undefined) return storeError("InvalidInput", operation, objection)
    return Effect.succeed(commits ? transactions : undefined)
  })
