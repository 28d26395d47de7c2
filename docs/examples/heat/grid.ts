// Heat spreading over a square plate whose top edge is kept hot.

/** The plate now and after the next step. The two swap roles each step. */
export interface Plate {
  readonly size: number
  readonly grids: readonly [Float64Array, Float64Array]
}

export const makePlate = (size: number): Plate => {
  const grid = (): Float64Array => new Float64Array(new SharedArrayBuffer(8 * size * size)).fill(20).fill(100, 0, size)
  return { size, grids: [grid(), grid()] }
}

export const gridAfter = ({ grids }: Plate, steps: number): Float64Array => grids[steps % 2]!

/** Computes one band of a step. It reads the neighbouring bands' edges, so every band must have done the step before. */
export const advance = (plate: Plate, step: number, band: number, bands: number): void => {
  const { size } = plate
  const [from, to] = [gridAfter(plate, step), gridAfter(plate, step + 1)]
  const firstRow = (index: number): number => 1 + Math.floor(((size - 2) * index) / bands)
  for (let row = firstRow(band), end = firstRow(band + 1); row < end; row++) {
    for (let at = row * size + 1, last = at + size - 2; at < last; at++) {
      to[at] = (from[at - 1]! + from[at + 1]! + from[at - size]! + from[at + size]!) / 4
    }
  }
}
