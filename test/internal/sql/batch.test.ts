import { isSoak } from "../../support/soak.ts"
import { onEachDatabase, startSqlPeer, twoStores } from "../../support/sqlSuite.ts"
import { batchBehaviour, batchLeases, batchModel } from "../batch/index.ts"

onEachDatabase((database) => {
  const connect = twoStores(database)

  batchBehaviour(connect)
  batchModel(connect, isSoak ? 300 : 6)
  batchLeases(connect, (options, ...args) => startSqlPeer(database, options, "batch", ...args))
})
