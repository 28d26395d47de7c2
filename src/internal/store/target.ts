/** What a session is about, and what kind of session it is. */
import type { Request } from "./protocol.ts"

export interface Role {
  readonly expects: Request["expects"]
  /** Whether the session's requests delay the state's expiry. */
  readonly keepsStateAlive: boolean
  /** Whether the session stays active after its last use, to check that its writes are kept. See `lossCheck.ts`. */
  readonly staysToCheck: "always" | "if waits depend on it" | "never"
  /** Whether callers may share a queued call of the same operation, because they all ask the same question. */
  readonly sharesCalls?: true
}

export const roles = {
  /** Those who join one primitive at the same time. */
  primitiveLookUp: { expects: "primitive", keepsStateAlive: true, staysToCheck: "never", sharesCalls: true },
  primitiveHandle: { expects: "primitive", keepsStateAlive: true, staysToCheck: "if waits depend on it" },
  round: { expects: "primitive", keepsStateAlive: true, staysToCheck: "never" },
  /** All of a process's claims on one primitive. */
  claims: { expects: "primitive", keepsStateAlive: true, staysToCheck: "always" },
  /** Those who open one batch at the same time. */
  batchLookUp: { expects: "batch", keepsStateAlive: true, staysToCheck: "never", sharesCalls: true },
  batchHandle: { expects: "batch", keepsStateAlive: true, staysToCheck: "if waits depend on it" },
  /** All of a process's attempts on one batch, and its changes to that batch's jobs. */
  jobs: { expects: "batch", keepsStateAlive: true, staysToCheck: "always" },
  /** One listing of a batch's jobs, one read of its data, or one watcher of its progress. */
  batchReader: { expects: "batch", keepsStateAlive: true, staysToCheck: "never" },
  step: { expects: "batch", keepsStateAlive: true, staysToCheck: "never" },
  /** Those who inspect one name, or remove it, at the same time. */
  operator: { expects: "either", keepsStateAlive: false, staysToCheck: "never", sharesCalls: true }
} as const satisfies Record<string, Role>

export interface Target {
  readonly name: string
  /** The kind and the quoted name, for messages. */
  readonly title: string
  /** `anyInstance` if the session is for whatever has the name. */
  readonly instance: string
  readonly role: Role
}

export const anyInstance = ""
