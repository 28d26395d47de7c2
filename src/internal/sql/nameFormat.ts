/**
 * How a row of the table `_names` tells a defined batch from every other name.
 *
 * Version 1.1.0 shares the tables during a rolling deploy, and cannot read a defined batch. So a defined batch has a
 * `format` that 1.1.0 refuses, and a `topic` and an `instance` that keep it out of 1.1.0's searches for due batches.
 */
import type { Topic } from "../store/batchProtocol.ts"
import type { Meta, Operation, Request } from "../store/protocol.ts"
import { encodeText, journalGroupMark } from "./rowFormat.ts"

/** The numbers from 2 to 100 are left for later versions of the common format. */
const formats = { common: 1, definedBatch: 101 } as const

/** The values of the column `format` that this version can read. */
export const knownFormats: ReadonlyArray<number> = [formats.common, formats.definedBatch]

export const formatOf = ({ batch }: Meta): number =>
  batch?.definition === undefined ? formats.common : formats.definedBatch

/** `encodeText` never makes this pair of characters, so no plain batch's stored topic starts with the pair. */
const definedTopicMark = "\u0001\u0003"

/** What the column `topic` holds. */
export const encodeTopic = ({ isDefined, name }: Topic): string =>
  isDefined ? definedTopicMark + encodeText(name) : encodeText(name)

/**
 * Starts a defined batch's instance, and sorts after every character of a random id. `listDue` searches a limited
 * number of journal groups, in the order of their instances. With this mark, defined batches come last, and so cannot
 * crowd plain ones out of that search.
 */
const definedInstanceMark = "~"

const firstDefinedGroup = journalGroupMark + definedInstanceMark
/** Sorts after every journal group. Any other group starts with an instance, and no instance sorts before this text. */
const afterJournalGroups = "0"

/** The journal groups of plain batches, or of defined ones, lie between `after` and `before`. */
export const journalGroupsOf = ({ isDefined }: Topic): { readonly after: string; readonly before: string } =>
  isDefined
    ? { after: firstDefinedGroup, before: afterJournalGroups }
    : { after: journalGroupMark, before: firstDefinedGroup }

const markOperation = (operation: Operation): Operation => {
  if (operation[0] !== "join") return operation
  const [, wanted, data] = operation
  if (wanted.batch?.definition === undefined) return operation
  return ["join", { ...wanted, instance: definedInstanceMark + wanted.instance }, data]
}

/** Gives `definedInstanceMark` to the instance of any defined batch that the request would create. */
export const markNewInstance = (request: Request): Request => ({
  ...request,
  operations: request.operations.map(markOperation)
})
