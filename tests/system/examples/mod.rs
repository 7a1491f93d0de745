//! Runs the Node examples and the deployment manifest against the real server.
//! `scripts/install-tools` prepares the examples. The Python package's tests run the Python ones.

mod deploy;
mod node;
mod program;
