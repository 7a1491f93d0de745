# Run this from the top of the repository: docker build -f deploy/Dockerfile -t paceline .
# SQLite is compiled from source, with this image's C compiler.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin paceline && cp target/release/paceline /paceline

FROM debian:bookworm-slim
# These certificates are for the TLS connections that paceline makes itself.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /paceline /usr/local/bin/
# This folder is for --state-file and --job-store. A new volume takes its owner.
RUN install -d -o 65532 -g 65532 /var/lib/paceline
VOLUME /var/lib/paceline
# The user is numeric, so that Kubernetes can verify that it is not root.
USER 65532:65532
ENV PACELINE_LISTEN=0.0.0.0:50051
EXPOSE 50051
ENTRYPOINT ["paceline"]
CMD ["serve"]
