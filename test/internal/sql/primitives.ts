import { describe } from "@effect/vitest"
import { Layer, ManagedRuntime } from "effect"
import * as Distributed from "effect-barriers/Distributed"
import { afterAll } from "vitest"
import { behaviour } from "../../behaviour/index.ts"
import { models } from "../../model/index.ts"
import { distributed } from "../../support/distributed.ts"
import { sqlAt } from "../../support/sql.ts"
import { isSoak } from "../../support/soak.ts"
import { type Database, twoStores } from "../../support/sqlSuite.ts"
import { storeBehaviour } from "../store/store.ts"

/** The suites of the six primitives. The tests share a client, which saves each its connections. */
export const primitives = (database: Database) => {
  const client = ManagedRuntime.make(Layer.suspend(() => sqlAt(database.address())))
  afterAll(() => client.dispose())
  const backend = distributed(Layer.provide(Distributed.layerSql(), Layer.effectContext(client.contextEffect)))

  // The longest loops are a tenth of their size, unless this is the soak.
  behaviour({ ...backend, share: isSoak ? 1 : 0.1 })
  models(backend, isSoak ? 300 : 8)
  describe("the store", () => storeBehaviour(twoStores(database)()))
}
