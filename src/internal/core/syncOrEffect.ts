import * as Effect from "effect/Effect"

/**
 * A back end's answer: at once in process, or an Effect that awaits the store's reply. Either way the work has
 * already begun, so a caller that cannot wait may drop the answer.
 */
export type SyncOrEffect<A extends string | boolean, E> = A | Effect.Effect<A, E>

export const after = <A extends string | boolean, E, B, E2, R>(
  answer: SyncOrEffect<A, E>,
  next: (value: A) => Effect.Effect<B, E2, R>
): Effect.Effect<B, E | E2, R> => (typeof answer === "object" ? Effect.flatMap(answer, next) : next(answer))

/** The answer as the result of an `onExitPrimitive` handler. */
export const finishing = <E>(answer: SyncOrEffect<boolean, E>): Effect.Effect<void, E> | undefined =>
  typeof answer === "object" ? answer : undefined
