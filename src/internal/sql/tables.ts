/**
 * The statements that create the store's tables. What a released migration creates never changes: add another
 * migration.
 */
import type { Dialect } from "./query.ts"

/**
 * PostgreSQL keeps a plan that it made for a small table until the next ANALYZE, and a batch can add a million rows
 * before that. Only a function can carry planner settings of its own, so the rows are reached through these functions,
 * whose settings make the planner use an index.
 *
 * The statements say `OR REPLACE` because a function may exist already. `_remove` does not depend on a table, so it
 * even outlives `DROP TABLE ... CASCADE`.
 */
export const postgresFunctions = (prefix: string, schema: string): Array<string> => {
  const settings = `LANGUAGE plpgsql SET enable_seqscan = off SET enable_bitmapscan = off
    SET plan_cache_mode = force_generic_plan SET search_path = ${schema}`
  return [
    `CREATE OR REPLACE FUNCTION ${schema}.${prefix}_get(json) RETURNS SETOF ${schema}.${prefix}_rows
      STABLE ROWS 10 ${settings}
      AS 'BEGIN RETURN QUERY SELECT * FROM ${prefix}_rows WHERE id = ANY (ARRAY(SELECT json_array_elements_text($1))); END'`,
    `CREATE OR REPLACE FUNCTION ${schema}.${prefix}_in_order(text, float8, integer) RETURNS SETOF ${schema}.${prefix}_rows
      STABLE ROWS 10 ${settings}
      AS 'BEGIN RETURN QUERY SELECT * FROM ${prefix}_rows WHERE list = $1 AND ord > $2 ORDER BY ord, id LIMIT $3; END'`,
    `CREATE OR REPLACE FUNCTION ${schema}.${prefix}_in_group(text, integer) RETURNS SETOF ${schema}.${prefix}_rows
      STABLE ROWS 10 ${settings}
      AS 'BEGIN RETURN QUERY SELECT * FROM ${prefix}_rows WHERE grp = $1 ORDER BY id LIMIT $2; END'`,
    `CREATE OR REPLACE FUNCTION ${schema}.${prefix}_remove(json) RETURNS boolean ${settings}
      AS 'BEGIN DELETE FROM ${prefix}_rows WHERE id = ANY (ARRAY(SELECT json_array_elements_text($1))); RETURN true; END'`
  ]
}

export const functionSignatures = (prefix: string): Array<string> => [
  `${prefix}_get(json)`,
  `${prefix}_in_order(text, float8, integer)`,
  `${prefix}_in_group(text, integer)`,
  `${prefix}_remove(json)`
]

const indexes = (prefix: string): Array<string> => [
  `CREATE INDEX ${prefix}_names_expiry ON ${prefix}_names (expires_at)`,
  `CREATE INDEX ${prefix}_names_due ON ${prefix}_names (topic, look_at) WHERE look_at IS NOT NULL`,
  `CREATE INDEX ${prefix}_rows_order ON ${prefix}_rows (list, ord, id) WHERE list IS NOT NULL`,
  `CREATE INDEX ${prefix}_rows_group ON ${prefix}_rows (grp, id) WHERE grp IS NOT NULL`
]

/** The collation "C" sorts by bytes, as SQLite does. */
const postgresTables = (prefix: string): Array<string> => [
  `CREATE TABLE ${prefix}_names (instance text COLLATE "C" PRIMARY KEY, name text COLLATE "C" UNIQUE,
    format integer NOT NULL, revision double precision NOT NULL, state text NOT NULL,
    expires_at double precision NOT NULL, topic text COLLATE "C", look_at double precision)`,
  `CREATE TABLE ${prefix}_rows (id text COLLATE "C" PRIMARY KEY, list text COLLATE "C", ord double precision,
    grp text COLLATE "C", value text NOT NULL)`,
  `CREATE TABLE ${prefix}_gates (instance text COLLATE "C" PRIMARY KEY, is_open boolean NOT NULL)`
]

const sqliteTables = (prefix: string): Array<string> => [
  `CREATE TABLE ${prefix}_names (instance text PRIMARY KEY, name text UNIQUE, format integer NOT NULL,
    revision real NOT NULL, state text NOT NULL, expires_at real NOT NULL, topic text, look_at real)`,
  `CREATE TABLE ${prefix}_rows (id text PRIMARY KEY, list text, ord real, grp text, value text NOT NULL) WITHOUT ROWID`,
  `CREATE TABLE ${prefix}_gates (instance text PRIMARY KEY, is_open boolean NOT NULL) WITHOUT ROWID`,
  `CREATE TABLE ${prefix}_hints (id integer PRIMARY KEY, hint text NOT NULL)`
]

export interface Migration {
  /** The migrator stores this name in the table `_migrations`. */
  readonly name: string
  /** `schema` is the quoted name of the PostgreSQL schema that has the tables. SQLite ignores it. */
  readonly statements: (dialect: Dialect, prefix: string, schema: string) => Array<string>
}

/** The version of the tables is the number of these migrations that have run. */
export const migrations: ReadonlyArray<Migration> = [
  {
    name: "first",
    statements: (dialect, prefix, schema) =>
      dialect === "pg"
        ? [...postgresTables(prefix), ...indexes(prefix), ...postgresFunctions(prefix, schema)]
        : [...sqliteTables(prefix), ...indexes(prefix)]
  }
]
