/**
 * Barriers, latches and wait groups for Effect.
 *
 * @module
 */
export * as Barrier from "./Barrier.ts"
export * as Checkpoint from "./Checkpoint.ts"
export * as CountdownEvent from "./CountdownEvent.ts"
export * as CountdownLatch from "./CountdownLatch.ts"
export * from "./Errors.ts"
export * as Monitor from "./Monitor.ts"
export * as Phaser from "./Phaser.ts"
export * as PoolBarrier from "./PoolBarrier.ts"
export * as Primitive from "./Primitive.ts"
export * as ShutdownBarrier from "./ShutdownBarrier.ts"
export * as TaskGroup from "./TaskGroup.ts"
export * as WaitGroup from "./WaitGroup.ts"
