import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { SqlClient } from "effect/sql/SqlClient"
import * as Distributed from "effect-barriers/Distributed"

/** `address` is PostgreSQL's URL or SQLite's file. Only that driver is loaded, since many processes start with this. */
export const sqlAt = (address: string, config = {}): Layer.Layer<SqlClient, any> =>
  Layer.unwrap(
    Effect.promise(async (): Promise<Layer.Layer<SqlClient, any>> => {
      if (address.startsWith("postgres:"))
        return (await import("@effect/sql-pg/PgClient")).layer({ url: Redacted.make(address), ...config })
      const client = (await import("@effect/sql-sqlite-node/SqliteClient")).layer({ filename: address, ...config })
      const unsynced = Layer.effectDiscard(SqlClient.use((sql) => sql`PRAGMA synchronous = OFF`))
      return Layer.provideMerge(unsynced, client)
    })
  )

/** A store with a client of its own, as another process would have. */
export const sqlStoreAt = (address: string, options: Distributed.SqlOptions = {}, config = {}) =>
  Layer.fresh(Layer.provideMerge(Distributed.layerSql(options), sqlAt(address, config)))
