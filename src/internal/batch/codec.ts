/**
 * How a definition turns data, values and errors into the text that a store keeps. `schemaCodec.ts` implements this.
 */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { Failure } from "../../Checkpoint.ts"
import type { StoreError } from "../../Errors.ts"
import type { Definition, JobFailure } from "../store/batchProtocol.ts"
import type { Job } from "../store/batchTypes.ts"

/** What an attempt needs, to tell the store how its work ended. `R` is the services that the schemas need. */
export interface Encoder<R> {
  /** A plain batch has none. */
  readonly definition: Definition | undefined
  /** Yields `undefined` if there is no `success` schema. */
  readonly encodeValue: (value: unknown, job: Job) => Effect.Effect<string | undefined, StoreError, R>
  readonly encodeFailure: (cause: Cause.Cause<unknown>, key: string) => Effect.Effect<JobFailure, never, R>
}

/** Whose data is decoded, for messages. There is a `key` if the data is for an attempt at a job. */
export interface DataReader {
  readonly batch: string
  readonly key?: string
}

/** Where there is no schema, there is no text either, and `Data` or `A` is `void`. */
export interface Codec<Data, A, E, R> extends Encoder<R> {
  readonly definition: Definition
  readonly encodeData: (data: unknown, batch: string) => Effect.Effect<string | undefined, StoreError, R>
  readonly decodeData: (text: string | undefined, reader: DataReader) => Effect.Effect<Data, StoreError, R>
  readonly decodeValue: (text: string | undefined, job: Job) => Effect.Effect<A, StoreError, R>
  readonly decodeFailure: (failure: JobFailure) => Effect.Effect<Failure<E>, never, R>
}

export const plainEncoder: Encoder<never> = {
  definition: undefined,
  encodeValue: () => Effect.undefined,
  encodeFailure: (cause, key) => Effect.succeed({ label: key, cause })
}

/** For those who look at a defined batch without its definition, and so have no use for `JobFailure.typed`. */
export const withoutTypedError = ({ cause, label }: JobFailure): Failure => ({ label, cause })
