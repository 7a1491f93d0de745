//! Carries requests to the endpoints: listeners, connections, TLS and the threads that run them.

mod connection;
mod http2;
mod inflow;
mod lifetime;
mod listener;
mod pings;
mod protocol;
mod request_body;
mod respond;
mod slots;
mod threads;
mod tls;
mod windows;

pub use connection::Connections;
pub use inflow::Inflow;
pub use listener::Listener;
pub use protocol::{Protocol, RequestHandler};
pub use request_body::{Broken, RequestBody};
pub use respond::ResetWhenStalled;
pub use slots::{ConnectionId, ConnectionSlot};
pub use threads::{Threads, alive_tasks};
pub use tls::Tls;
