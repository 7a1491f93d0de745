//! The machine-readable causes of errors.

use std::fmt;

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// The cause of an error: the `reason` of its `google.rpc.ErrorInfo`.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $($(#[$doc])* $variant,)*
        }

        impl Reason {
            /// Returns the name on the wire, such as `RATE_LIMITED`.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// Returns the reason with this name on the wire, if this version knows it.
            pub fn from_name(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

reasons! {
    /// A field is missing, malformed or too large.
    InvalidRequest = "INVALID_REQUEST",
    /// A claim asks for more tokens than its bucket's capacity.
    ExceedsCapacity = "EXCEEDS_CAPACITY",
    /// The key has no limit, either in the server's configuration or in the claim.
    NoLimit = "NO_LIMIT",
    /// The tokens were not available in time, or cannot be.
    RateLimited = "RATE_LIMITED",
    /// The server has reached one of its resource limits.
    ServerFull = "SERVER_FULL",
    /// The job exceeded its `timeout`.
    JobTimeout = "JOB_TIMEOUT",
    /// The job reached its `max_errors`.
    TooManyErrors = "TOO_MANY_ERRORS",
    /// An operator cancelled the job.
    JobCancelled = "JOB_CANCELLED",
    /// The server has no job with the requested id.
    NoSuchJob = "NO_SUCH_JOB",
    /// No worker registered the job's handler within `worker_wait`.
    NoWorker = "NO_WORKER",
    /// The server is stopping.
    ShuttingDown = "SHUTTING_DOWN",
    /// The server cannot reach its store.
    StoreUnavailable = "STORE_UNAVAILABLE",
    /// The worker sent nothing for its `heartbeat_timeout`.
    HeartbeatMissed = "HEARTBEAT_MISSED",
    /// The bearer token is missing or unknown.
    BadToken = "BAD_TOKEN",
    /// The call is outside the client's scope.
    NotPermitted = "NOT_PERMITTED",
    /// The server's configuration denies the key.
    KeyDenied = "KEY_DENIED",
    /// The call would take a slot of a `concurrent` limit, but has no `lease`.
    LeaseRequired = "LEASE_REQUIRED",
    /// The call's lease was released before the call was granted.
    LeaseReleased = "LEASE_RELEASED",
    /// The server was started without `--job-store`.
    NoJobStore = "NO_JOB_STORE",
    /// A stored job has this id already, with another spec or other items.
    JobExists = "JOB_EXISTS",
    /// A part of a stored job is missing from the job store, or fails its checksum.
    JobDamaged = "JOB_DAMAGED",
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// The `domain` of every `google.rpc.ErrorInfo` from the server.
pub const ERROR_DOMAIN: &str = "paceline";
