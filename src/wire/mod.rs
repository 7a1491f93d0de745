//! Encodings, size limits and error reasons: what clients and servers share beyond the proto.

pub mod codec;
pub mod duration;
pub mod headers;
pub mod notation;
pub mod quoted;
pub mod reason;
#[cfg_attr(
    not(feature = "server"),
    expect(dead_code, reason = "only the server checks some of the limits")
)]
pub mod sizes;
pub mod syntax;

// These need the protos' descriptors, which are only built for the server.
#[cfg(feature = "server")]
pub mod bounded;
#[cfg(feature = "server")]
pub mod json;
#[cfg(feature = "server")]
pub mod schema;
