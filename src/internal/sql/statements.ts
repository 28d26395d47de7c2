/** Every statement that the store runs, in both dialects. Only the prefix and the quoted schema are spliced in. */
import { dueLimit } from "../store/batchProtocol.ts"

export type Dialect = "pg" | "sqlite"

/** `order` has the argument for each placeholder, where they are not numbered. */
export interface Statement {
  readonly text: string
  readonly order?: ReadonlyArray<number>
}

/** The format of a name's state and rows. */
export const format = 1
/** How many uncounted rows one transaction takes in, and how many names are on a page. */
export const [noteLimit, pageLimit] = [100, 500]
/** How many expired names, and how many of their rows, one step deletes. */
export const [sweepNames, sweepRows] = [50, 2000]
/** What starts the group of a batch's uncounted rows. No instance does. */
export const uncounted = "!"

const texts = (isPg: boolean, prefix: string, schema: string | undefined) => {
  // A caller's transaction can have another search path.
  const own = schema === undefined ? prefix : `${schema}.${prefix}`
  const [names, rows, gates, hints] = ["names", "rows", "gates", "hints"].map((table) => `${own}_${table}`)
  const pg = (text: string, otherwise: string = ""): string => (isPg ? text : otherwise)
  const now = pg(
    "floor(date_part('epoch', statement_timestamp()) * 1000)",
    "round((julianday('now') - 2440587.5) * 86400000)"
  )
  // Lists go as JSON, whose length the planner cannot see, so one cached plan serves them all.
  const among = (list: string): string =>
    pg(`= ANY (ARRAY(SELECT json_array_elements_text(${list}::json)))`, `IN (SELECT value FROM json_each(${list}))`)
  const columns = `${rows} (id, list, ord, grp, value)`
  const insert = (list: string, condition: string = "true"): string =>
    `INSERT INTO ${columns} ${pg(
      `SELECT r->>0, r->>1, (r->>2)::float8, r->>3, r->>4 FROM json_array_elements(${list}::json) r`,
      `SELECT value->>0, value->>1, value->>2, value->>3, value->>4 FROM json_each(${list})`
    )} WHERE ${condition}`
  const replacing = `ON CONFLICT (id) DO UPDATE
    SET list = excluded.list, ord = excluded.ord, grp = excluded.grp, value = excluded.value`
  const select = (call: string, condition: string): string =>
    `SELECT id, ord, grp, value FROM ${pg(`${own}_${call}`, `${rows} WHERE ${condition}`)}`
  const get = (ids: string): string => select(`get(${ids}::json)`, `id ${among(ids)}`)
  const inGroup = (group: string, count: string | number): string =>
    select(`in_group(${group}, ${count})`, `grp = ${group} ORDER BY id LIMIT ${count}`)
  const update = `UPDATE ${names} SET revision = revision + 1, state = $3, expires_at = $4, look_at = $5
    WHERE instance = $1 AND revision = $2`
  // Told a small limit, the planner reads every match with a bitmap, and so every dead row since the last vacuum.
  const limit = (count: string | number): string => `LIMIT ${pg(`(SELECT ${count}::integer)`, `${count}`)}`
  const firstRows = `SELECT id FROM ${rows} WHERE id >= $1 AND id < $2 ORDER BY id ${limit("$3")}`
  const won = "EXISTS (SELECT FROM won)"
  /** The server ends a transaction whose process stalls while it holds what others need. */
  const limitStall = (millis: string): string => `set_config('idle_in_transaction_session_timeout', ${millis}, true)`
  /** The caller's work may be slow, so this ends its transaction only if its machine has gone. */
  const probeEvery = (seconds: string): string =>
    `set_config('tcp_keepalives_idle', ${seconds}, true), set_config('tcp_keepalives_interval', ${seconds}, true),
    set_config('tcp_keepalives_count', '2', true), set_config('tcp_user_timeout', 3 * ${seconds}::integer || 's', true)`
  /** Yields 0 if the row went into a savepoint, which could be undone alone. */
  const recordIf = (source: string): string =>
    `INSERT INTO ${columns} SELECT $2, NULL, NULL, $3, $4 FROM ${source} ${pg(`AND ${limitStall("$5")} <> '' FOR KEY SHARE`)}
    ON CONFLICT (id) DO NOTHING RETURNING ${pg("(xmin = pg_current_xact_id()::xid)::integer", "1")}`

  return {
    begin: pg("BEGIN ISOLATION LEVEL READ COMMITTED", "BEGIN IMMEDIATE"),
    commit: "COMMIT",
    rollback: "ROLLBACK",
    lock: `SELECT ${limitStall("$2")}, set_config('lock_timeout', $3, true),
      (SELECT 1 FROM ${names} WHERE name = $1 FOR NO KEY UPDATE),
      (SELECT 1 FROM ${gates} WHERE instance = $4 FOR UPDATE SKIP LOCKED)`,
    /** The name, the rows that a request names, and the uncounted rows, all of one moment. */
    load: `SELECT instance, ${now}, NULL, state, format, revision, expires_at, look_at
      FROM (SELECT 1) one LEFT JOIN ${names} ON name = $1
      UNION ALL SELECT *, NULL, NULL, NULL, NULL FROM (${get("$2")}) named
      UNION ALL SELECT *, 0, NULL, NULL, NULL FROM (${inGroup("$3", noteLimit)}) notes`,
    revision: `SELECT revision FROM ${names} WHERE instance = $1`,
    get: get("$1"),
    inOrder: select("in_order($1, $2, $3)", "list = $1 AND ord > $2 ORDER BY ord, id LIMIT $3"),
    inGroup: inGroup("$1", "$2"),

    create: `INSERT INTO ${names} (instance, name, topic, format, revision, state, expires_at)
      VALUES ($1, $2, $3, ${format}, 0, '', 0) ON CONFLICT DO NOTHING RETURNING 1`,
    /** The name is free at once. The sweep deletes its rows. */
    retire: `UPDATE ${names} SET name = NULL, look_at = NULL, expires_at = 0, revision = revision + 1 WHERE instance = $1`,
    clear: `DELETE FROM ${rows} WHERE id >= $1 AND id < $2`,
    /** PostgreSQL's whole write. It does nothing if the name has changed, or has expired while it was not locked. */
    write: `WITH won AS (${update} AND ($10 OR expires_at > ${now}) RETURNING 1),
      put AS (${insert("$7", won)} ${replacing}),
      inserted AS (${insert("$8", won)})
      SELECT ${own}_remove($6::json),
        (SELECT count(pg_notify('${prefix}', hint)) FROM json_array_elements_text($9::json) hint) FROM won`,
    update,
    remove: `DELETE FROM ${rows} WHERE id ${among("$1")}`,
    put: `${insert("$1")} ${replacing}`,
    insert: insert("$1"),

    createGate: `INSERT INTO ${gates} (instance, is_open) VALUES ($1, true)`,
    /** This does not wait for those who hold the gate, since it leaves the key alone. */
    stopGate: `UPDATE ${gates} SET is_open = false WHERE instance = $1 AND is_open`,
    removeGate: `DELETE FROM ${gates}
      WHERE instance IN (SELECT instance FROM ${gates} WHERE instance = $1 ${pg("FOR UPDATE SKIP LOCKED")})`,
    holdGate: `SELECT ${pg(probeEvery("$2"), "1")} FROM ${gates} WHERE instance = $1 AND is_open ${pg("FOR KEY SHARE")}`,
    openJobs: `SELECT id FROM (${get("$1")}) named
      UNION ALL SELECT instance FROM ${gates} gate WHERE instance ${among("$2")} AND is_open
        AND (SELECT expires_at FROM ${names} WHERE instance = gate.instance) > ${now}`,

    /** It reads no table that jobs write, so jobs under SERIALIZABLE have no conflict here, whatever the plan. */
    recordJob: recordIf(`${gates} WHERE instance = $1 AND is_open`),
    recordStep: recordIf(`${names} WHERE instance = $1 AND name IS NOT NULL`),

    due: `SELECT * FROM (SELECT name FROM ${names} WHERE topic = $1 AND look_at <= ${now}
        ORDER BY look_at ${limit(dueLimit)}) due
      UNION ALL SELECT * FROM (SELECT name FROM (
          SELECT (SELECT name FROM ${names} WHERE instance = substr(grp, 2) AND topic = $1) AS name
          FROM (SELECT DISTINCT grp FROM ${rows} WHERE grp > '${uncounted}' AND grp < '0' ORDER BY grp ${limit(pageLimit)}) uncounted
        ) found WHERE name IS NOT NULL LIMIT ${dueLimit}) noted`,
    names: `SELECT name FROM ${names} WHERE name > $1 AND expires_at > ${now} ORDER BY name LIMIT ${pageLimit}`,

    expired: `SELECT instance FROM ${names} WHERE expires_at <= ${now} AND format = ${format}
      ORDER BY expires_at LIMIT ${sweepNames}`,
    expire: `UPDATE ${names} SET name = NULL, look_at = NULL, revision = revision + 1 WHERE instance IN (
      SELECT instance FROM ${names} WHERE instance = $1 AND expires_at <= ${now} ${pg("FOR UPDATE SKIP LOCKED")}) RETURNING 1`,
    sweep: `DELETE FROM ${rows} WHERE id ${pg(`= ANY (ARRAY(${firstRows}))`, `IN (${firstRows})`)} RETURNING 1`,
    firstRows,
    hasGate: `SELECT 1 FROM ${gates} WHERE instance = $1`,
    forget: `DELETE FROM ${names} WHERE instance = $1`,

    addHints: `INSERT INTO ${hints} (hint) SELECT value FROM json_each($1)`,
    trimHints: `DELETE FROM ${hints} WHERE id <= (SELECT max(id) FROM ${hints}) - 1000`,
    lastHint: `SELECT coalesce(max(id), 0) FROM ${hints}`,
    hintsAfter: `SELECT id, hint FROM ${hints} WHERE id > $1 ORDER BY id`
  }
}

export type StatementName = keyof ReturnType<typeof texts>

export const statementsFor = (dialect: Dialect, prefix: string, schema?: string): Record<StatementName, Statement> => {
  const compile = (text: string): Statement =>
    dialect === "pg"
      ? { text }
      : { text: text.replace(/\$\d+/g, "?"), order: Array.from(text.matchAll(/\$(\d+)/g), ([, at]) => Number(at) - 1) }
  const compiled = Object.entries(texts(dialect === "pg", prefix, schema)).map(([name, text]) => [name, compile(text)])
  return Object.fromEntries(compiled) as Record<StatementName, Statement>
}
