// Heat spreading over a square plate whose top edge is kept hot.

/** Two grids of temperatures, row after row. Each step reads one and writes the other. */
export interface Plate {
  readonly size: number
  readonly afterEvenSteps: Float64Array
  readonly afterOddSteps: Float64Array
}

const makeGrid = (size: number): Float64Array => {
  const grid = new Float64Array(new SharedArrayBuffer(Float64Array.BYTES_PER_ELEMENT * size * size))
  grid.fill(20)
  grid.fill(100, 0, size) // The top row.
  return grid
}

export const makePlate = (size: number): Plate => ({
  size,
  afterEvenSteps: makeGrid(size),
  afterOddSteps: makeGrid(size)
})

export const gridAfter = (plate: Plate, steps: number): Float64Array =>
  steps % 2 === 0 ? plate.afterEvenSteps : plate.afterOddSteps

/** The edges keep their temperature, so the bands share out the rows between the first and the last. */
const firstRowOf = (size: number, band: number, bands: number): number => 1 + Math.floor(((size - 2) * band) / bands)

/** Computes one band of a step. It reads the neighbouring bands' edges, so every band must have done the step before. */
export const advance = (plate: Plate, step: number, band: number, bands: number): void => {
  const { size } = plate
  const from = gridAfter(plate, step)
  const to = gridAfter(plate, step + 1)
  const endRow = firstRowOf(size, band + 1, bands)
  for (let row = firstRowOf(size, band, bands); row < endRow; row++) {
    const rightEdge = (row + 1) * size - 1
    for (let cell = row * size + 1; cell < rightEdge; cell++) {
      // The mean of the four neighbours, which every cell inside the edges has.
      to[cell] = (from[cell - 1]! + from[cell + 1]! + from[cell - size]! + from[cell + size]!) / 4
    }
  }
}
