//! Tests of a shared service: configuration, access, bounds, shutdown and every endpoint.

mod bounds;
mod configuration;
mod envoy;
pub mod fixture;
pub mod grpc_client;
pub mod http_client;
mod json_api;
mod key_scopes;
pub mod kinds;
mod permissions;
mod revocation;
mod shutdown;
mod tls;
