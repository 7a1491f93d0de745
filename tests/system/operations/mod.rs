//! Features for operators: the state file, metrics, the status page, and the Admin service with
//! its commands.

mod admin_api;
mod admin_commands;
mod busiest_keys;
mod manual_streams;
mod metrics;
mod rpc_helpers;
mod state_file;
mod status_page;
mod stored_jobs;
