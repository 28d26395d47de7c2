/**
 * Recognizes a reason that one group has passed on to the tasks of another.
 *
 * When 50 tasks each fail with the `join` of an earlier stage, their group should list that stage's reasons once and
 * not 50 times. But 50 tasks that run one shared `Effect.fail("no")` have 50 failures, although they too end with the
 * very same reason object. So the first group to record a reason makes a copy, its original, which stands for that one
 * failure from then on. The originals are in a `WeakMap` because an annotation would make equal causes differ.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"

type AnyReason = Cause.Reason<unknown>

/** Maps each original to itself, and each copy that Effect has made of an original to that original. */
const originals = new WeakMap<AnyReason, AnyReason>()

export const originalOf = (reason: AnyReason): AnyReason => originals.get(reason) ?? reason

/** The error or the defect. An interruption has neither. */
export const errorIn = (reason: AnyReason): unknown => {
  if (Cause.isFailReason(reason)) return reason.error
  return Cause.isDieReason(reason) ? reason.defect : undefined
}

/** The reason itself if a group has recorded it before, and otherwise a new original that equals it. */
export const asRecorded = <E>(reason: Cause.Reason<E>): Cause.Reason<E> => {
  if (originals.has(reason) || Cause.isInterruptReason(reason)) return reason
  const bare: Cause.Reason<E> = Cause.isFailReason(reason)
    ? Cause.makeFailReason(reason.error)
    : Cause.makeDieReason(reason.defect)
  const original = bare.annotate(Cause.reasonAnnotations(reason))
  originals.set(original, original)
  return original
}

/** Keeps the first reason of each original. */
export const withoutRepeats = <E>(reasons: ReadonlyArray<Cause.Reason<E>>): Array<Cause.Reason<E>> => {
  const firstByOriginal = new Map<AnyReason, Cause.Reason<E>>()
  for (const reason of reasons) {
    const original = originalOf(reason)
    if (!firstByOriginal.has(original)) firstByOriginal.set(original, reason)
  }
  return Array.from(firstByOriginal.values())
}

/**
 * Fails with a group's cause. Under `Effect.fn`, Effect replaces each reason with a copy that has a stack trace. The
 * exit handler maps each copy to its reason's original, so that the next group still recognizes the failure.
 */
export const passOn = <E>(cause: Cause.Cause<E>): Effect.Effect<never, E> =>
  Effect.onExitPrimitive(Effect.failCause(cause), (exit) => {
    if (exit._tag === "Success" || exit.cause === cause) return undefined
    cause.reasons.forEach((reason, index) => {
      const copy = exit.cause.reasons[index]
      // An interruption can take the place of the cause.
      const isCopy = copy?._tag === reason._tag && Object.is(errorIn(copy), errorIn(reason))
      if (isCopy) originals.set(copy, originalOf(reason))
    })
    return undefined
  })
