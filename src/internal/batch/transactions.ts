import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { Client } from "../store/client.ts"
import { storeError } from "../store/storeErrors.ts"
import type { Transactions } from "../store/transactionProtocol.ts"

/**
 * Checks that the running fiber may run attempts or finishing steps. If they are to `transact`, it yields the store's
 * transactions. `operation` is the public function's name, for messages.
 */
export const transactionsFor = (
  operation: string,
  { server: { transactions } }: Client,
  transact: boolean
): Effect.Effect<Transactions | undefined, StoreError> =>
  Effect.withFiber(({ context }) => {
    if (transact && transactions === undefined) {
      return storeError("InvalidInput", operation, "a transaction needs the store of Distributed.layerSql")
    }
    const objection = transactions?.objection(context, transact)
    if (objection !== undefined) return storeError("InvalidInput", operation, objection)
    return Effect.succeed(transact ? transactions : undefined)
  })
