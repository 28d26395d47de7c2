/** The queries with which a store finds out, as it starts, whether the database will do. */
import { present, type Query } from "./query.ts"

export const readServerVersion: Query<{}, { readonly text: string; readonly major: number; readonly minor: number }> = {
  pg: () => "SELECT current_setting('server_version')",
  sqlite: () => "SELECT sqlite_version()",
  parse: ([version]) => {
    const text = String(version)
    const [major = 0, minor = 0] = text.split(".").map((part) => Number.parseInt(part))
    return { text, major, minor }
  }
}

/**
 * Yields a row on a standby, and for a user or a client that is set to be read-only. Both see every change. A primary
 * that is read-only for everyone yields none: it may be one that a failover has left behind.
 */
export const findIfReadOnlyOnPurpose: Query<{}, true> = {
  pg: () => `SELECT 1 FROM pg_settings WHERE name = 'default_transaction_read_only'
    AND (pg_is_in_recovery() OR setting = 'on' AND source IN ('user', 'database user', 'client', 'session'))`,
  parse: present
}

/** This BEGIN takes no lock, so it also works on a file that is busy or read-only. */
export const beginWithoutLock: Query = { sqlite: () => "BEGIN DEFERRED" }

/** Yields no row if the table of migrations is not there. On PostgreSQL the row has its schema, quoted. */
export const findTables: Query<{}, { readonly schema: string | undefined }> = {
  pg: (prefix) =>
    `SELECT relnamespace::regnamespace::text FROM pg_class WHERE oid = to_regclass('${prefix}_migrations')`,
  sqlite: (prefix) => `SELECT NULL FROM sqlite_master WHERE name = '${prefix}_migrations'`,
  parse: ([schema]) => ({ schema: typeof schema === "string" ? schema : undefined })
}

export const readSchemaVersion: Query<{}, number> = {
  both: (prefix) => `SELECT coalesce(max(migration_id), 0) FROM ${prefix}_migrations`,
  parse: ([version]) => Number(version)
}

/** Fails if a table is missing, with an error that names the table. On PostgreSQL, `listLackingRights` does that. */
export const touchTables: Query<{}, true> = {
  sqlite: (prefix) => `SELECT 1 FROM ${prefix}_names, ${prefix}_rows, ${prefix}_gates, ${prefix}_hints LIMIT 0`,
  parse: present
}

/** The functions that are missing, or that look for the tables in another schema than `schema`, as after a rename. */
export const listStaleFunctions: Query<{ schema: string; signatures: ReadonlyArray<string> }, string> = {
  pg: () => `SELECT signature FROM json_array_elements_text(:signatures::json) signature
    LEFT JOIN pg_proc ON oid = to_regprocedure(:schema::text || '.' || signature)
    WHERE oid IS NULL OR EXISTS (
      SELECT FROM unnest(proconfig) setting
      WHERE starts_with(setting, 'search_path=') AND setting <> 'search_path=' || :schema::text
    )`,
  parse: ([signature]) => String(signature)
}

/** Each row is a text such as "INSERT on effect_barriers_rows". Row-level security without a policy hides every row. */
export const listLackingRights: Query<{ schema: string; signatures: ReadonlyArray<string> }, string> = {
  pg: (prefix) => `WITH tables AS (
      SELECT name, (:schema::text || '.' || name)::regclass AS id
      FROM unnest(ARRAY['${prefix}_names', '${prefix}_rows', '${prefix}_gates']) name
    )
    SELECT action || ' on ' || name FROM tables, unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) action
      WHERE NOT has_table_privilege(id, action)
    UNION ALL SELECT 'a row-level security policy on ' || name FROM tables
      WHERE row_security_active(id) AND NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = id)
    UNION ALL SELECT 'EXECUTE on ' || signature FROM json_array_elements_text(:signatures::json) signature
      WHERE NOT has_function_privilege(:schema::text || '.' || signature, 'EXECUTE')`,
  parse: ([right]) => String(right)
}
