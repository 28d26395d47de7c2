// A progress display: a bar on a terminal, and plain lines anywhere else.
import { Effect, Stream } from "effect"
import { Monitor, type Primitive } from "effect-barriers"

interface Output {
  readonly isTTY?: boolean
  readonly columns?: number
  write(text: string): unknown
}

interface Progress {
  readonly done: number
  readonly total: number
  readonly label: string | undefined
}

const barWidth = 20

// A label is the user's text. Printable ASCII cannot move the cursor, and takes one column for each character.
const printable = (text: string): string => text.replace(/[^ -~]/gu, "?")

/** Draws the progress that each element of the stream stands for, and passes the elements on. */
export const withProgress = <A, E, R>(
  stream: Stream.Stream<A, E, R>,
  progressAt: (element: A, index: number) => Progress,
  output: Output = process.stdout
): Stream.Stream<A, E, R> =>
  Stream.suspend(() => {
    let lastTenth = -1
    const draw = ({ done, label = "", total }: Progress): void => {
      const share = total === 0 ? 1 : done / total
      if (output.isTTY) {
        const bar = "#".repeat(Math.floor(share * barWidth)).padEnd(barWidth, "-")
        const line = `[${bar}] ${done}/${total} ${printable(label)}`
        output.write(`\r\u001b[K${line.slice(0, (output.columns || 80) - 1)}`)
      } else if (Math.floor(share * 10) > lastTenth) {
        lastTenth = Math.floor(share * 10)
        output.write(`${done}/${total} done\n`)
      }
    }
    return stream.pipe(
      Stream.mapEffect((element, index) =>
        Effect.as(
          Effect.sync(() => draw(progressAt(element, index))),
          element
        )
      ),
      Stream.ensuring(Effect.sync(() => output.isTTY && output.write("\n")))
    )
  })

/** Follows any primitive until it has ended. */
export const showProgress = <E>(
  primitive: Primitive.Observable<E>,
  total: number,
  output?: Output
): Effect.Effect<void, E> => {
  const progressAt = ({ pending, remaining }: Primitive.Snapshot): Progress => ({
    done: total - remaining,
    total,
    label: pending[0]?.label
  })
  return Stream.runDrain(withProgress(Monitor.changes(primitive), progressAt, output))
}
