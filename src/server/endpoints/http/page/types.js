// These types describe the proto3 JSON of GetStatusResponse. A zero is omitted, a 64-bit number is
// a string, and a duration is a string such as "1.5s".

/**
 * @typedef {object} Status
 * @property {Server} server
 * @property {Busy[]} [busiest]
 * @property {Counts[]} [history]
 * @property {Job[]} [jobs]
 * @property {Worker[]} [workers]
 * @property {JobStore} [jobStore]
 * @property {StoredJob[]} [storedJobs]
 */

/**
 * @typedef {object} Server
 * @property {string} id
 * @property {string} version
 * @property {string} uptime
 * @property {string} store
 * @property {boolean} storeUp
 * @property {number} [peers]
 * @property {string} [buckets]
 * @property {string} [leases]
 * @property {number} [waiters]
 * @property {number} [jobs]
 * @property {number} [workers]
 */

/** @typedef {{granted?: string, refused?: string}} Counts */
/** @typedef {{rate?: number, per?: string, capacity: string}} Limit */
/** @typedef {{remaining?: number, limit?: Limit, limitSpec?: string}} Part */
/** @typedef {Part & {key: string, pausedFor?: string, parts?: Part[]}} Bucket */
/** @typedef {{bucket: Bucket, recent: Counts, waiters?: number, limitKind: string}} Busy */
/** @typedef {{name?: string, handler: string, priority?: number, age: string, progress: Progress, stored?: boolean}} Job */
/** @typedef {{jobs?: string, running?: string, queued?: string, bytes?: string}} Usage */
/** @typedef {{kind: string, error?: string, usage?: Usage, maxBytes?: string, time: string}} JobStore */

/**
 * A damaged job has neither a spec nor progress.
 * @typedef {object} StoredJob
 * @property {string} id
 * @property {{name?: string, handler: string, priority?: number}} [spec]
 * @property {string} state
 * @property {string} [stopReason]
 * @property {Progress} [progress]
 * @property {string} createTime
 * @property {string} [expireTime]
 */

/**
 * @typedef {object} Progress
 * @property {string} jobId
 * @property {string} [received]
 * @property {boolean} [inputComplete]
 * @property {string} [succeeded]
 * @property {string} [failed]
 * @property {number} [running]
 * @property {string} [retries]
 * @property {string} [waitingFor]
 */

/**
 * @typedef {object} Worker
 * @property {string} id
 * @property {string} [name]
 * @property {string[]} handlers
 * @property {number} slots
 * @property {number} [busy]
 * @property {boolean} [draining]
 * @property {string} [oldestTaskAge]
 */

export {};
