/** What a session is about, and what kind of session it is. */
import type { Request } from "./protocol.ts"

export interface Role {
  readonly expects: Request["expects"]
  /** Whether the session counts as a user of the state, which delays the state's expiry. */
  readonly isUser: boolean
  /** Whether the session stays active after its last write, to check that the store keeps it. See `lossCheck.ts`. */
  readonly staysToCheck: boolean
}

export const roles = {
  /** One handle on a primitive, or one round. */
  handle: { expects: "primitive", isUser: true, staysToCheck: false },
  /** All of a process's claims on one primitive. */
  claims: { expects: "primitive", isUser: true, staysToCheck: true },
  /** One handle on a batch, or one finishing step. */
  batch: { expects: "batch", isUser: true, staysToCheck: false },
  /** All of a process's attempts on one batch. */
  attempts: { expects: "batch", isUser: true, staysToCheck: true },
  /** `inspect`, `list` and `remove`. */
  operator: { expects: "either", isUser: false, staysToCheck: false }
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
