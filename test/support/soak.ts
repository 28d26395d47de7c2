/** `npm run test:soak` runs the whole suite once more, with the long loops and the repeated variants in full. */
export const isSoak = process.env.SOAK !== undefined
