//! Runs the deployment manifests against the real server. The tests of the Python and Node packages
//! run those languages' examples.

mod deploy;
