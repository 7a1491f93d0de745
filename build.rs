//! Compiles the protos with protox, so that building needs no protoc.

use std::{env, error::Error, fs, path::PathBuf};

const PROTOS: &[&str] = &[
    "paceline/v1/paceline.proto",
    "paceline/v1/admin.proto",
    "paceline/v1/stored_jobs.proto",
];
const ENVOY: &str = "envoy/service/ratelimit/v3/rls.proto";
/// These RPCs get no generated server stub. They are implemented in `decisions.rs`, `stream.rs`
/// and `stored_jobs.rs`, in `src/server/endpoints/grpc/`.
const HANDWRITTEN_RPCS: [&str; 6] = [
    "TryConsume",
    "BatchTryConsume",
    "Acquire",
    "MapJobs",
    "Work",
    "SubmitJob",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(env::var("OUT_DIR")?);

    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler
        .include_imports(true)
        .include_source_info(true)
        .open_files(PROTOS)?;
    tonic_prost_build::configure()
        .build_server(false)
        .codec_path("crate::wire::codec::SmallBufferCodec")
        .compile_fds_with_config(compiler.file_descriptor_set(), with_type_names())?;

    if !cfg!(feature = "server") {
        return Ok(());
    }

    // The server's stubs and Envoy's messages go in their own folder, so that they stay out of the
    // public API.
    compiler.open_file(ENVOY)?;
    let mut served = compiler.file_descriptor_set();
    for service in served.file.iter_mut().flat_map(|file| &mut file.service) {
        (service.method).retain(|method| !HANDWRITTEN_RPCS.contains(&method.name()));
    }
    let server_out = out.join("server");
    fs::create_dir_all(&server_out)?;
    tonic_prost_build::configure()
        .build_client(false)
        .codec_path("crate::wire::codec::ServerCodec")
        .extern_path(".paceline.v1", "crate::proto")
        .extern_path(
            ".envoy.service.ratelimit.v3.RateLimitDescriptor.Entry",
            "crate::server::endpoints::envoy::Entry",
        )
        .out_dir(server_out)
        .compile_fds_with_config(served, with_type_names())?;

    // Only servers exchange the relay messages, so they are left out of the public API and of
    // reflection.
    let relay_out = out.join("relay");
    fs::create_dir_all(&relay_out)?;
    tonic_prost_build::configure()
        .build_client(false)
        .build_server(false)
        .bytes(".paceline.relay")
        .extern_path(".paceline.v1", "crate::proto")
        .out_dir(relay_out)
        .compile_fds(protox::compile(
            ["paceline/relay/v1/relay.proto"],
            ["proto"],
        )?)?;

    let descriptors = compiler.encode_file_descriptor_set();
    Ok(fs::write(out.join("descriptors.bin"), descriptors)?)
}

/// Makes messages implement `prost::Name`, which the server uses to look up their descriptors.
fn with_type_names() -> tonic_prost_build::Config {
    let mut config = tonic_prost_build::Config::new();
    config.enable_type_names();
    config
}
