//! The options for connecting to Redis.

use std::{
    fmt, fs, io,
    path::{Path, PathBuf},
};

use rustls::{
    RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
};

use crate::{
    engine::StoreChoice,
    store::redis::{Address, TlsSettings},
};

/// A Redis or Valkey through which several servers share buckets and workers.
#[derive(Clone)]
#[non_exhaustive]
pub struct RedisOptions {
    /// `redis://`, `redis+cluster://` or `redis+sentinel://`, or the same with `rediss` for TLS.
    pub url: String,
    /// The prefix of every key and channel. Servers with the same prefix form one group.
    pub prefix: String,
    /// What happens to calls while Redis is failing. Jobs wait either way.
    pub on_error: OnStoreError,
    /// PEM certificates to trust, in place of the system's.
    pub tls_ca: Option<PathBuf>,
    /// A PEM certificate chain, for a Redis that requires a client certificate.
    pub tls_cert: Option<PathBuf>,
    /// The private key of `tls_cert`, in PEM.
    pub tls_key: Option<PathBuf>,
    /// The name that every node's certificate must have. Without it, a certificate must be for the
    /// node's address or, if that is an IP address, for a host in the URL.
    pub tls_name: Option<String>,
}

/// What happens to a call when the store fails.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnStoreError {
    /// The call fails with `UNAVAILABLE`.
    #[default]
    Fail,
    /// The call is allowed (it fails open). Such calls are counted and logged.
    Allow,
}

impl RedisOptions {
    pub(crate) const DEFAULT_PREFIX: &str = "paceline:";

    /// Returns the default options for this URL, which is validated when the server starts.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            prefix: Self::DEFAULT_PREFIX.into(),
            on_error: OnStoreError::Fail,
            tls_ca: None,
            tls_cert: None,
            tls_key: None,
            tls_name: None,
        }
    }

    /// Validates the options, and reads the certificates.
    pub(super) fn store_choice(&self, max_leases: usize) -> io::Result<StoreChoice> {
        let mut address = Address::parse(&self.url).map_err(io::Error::other)?;
        if self.prefix.contains(['{', '}']) {
            return Err(io::Error::other(
                "the store's prefix has a brace, which would put every bucket in one cluster slot: remove it",
            ));
        }
        let tls_files = [&self.tls_ca, &self.tls_cert, &self.tls_key];
        if address.uses_tls() {
            address.set_tls(self.tls_settings()?).map_err(unusable)?;
        } else if tls_files.iter().any(|file| file.is_some()) {
            return Err(io::Error::other(
                "the store has certificates but no TLS: start its URL with rediss",
            ));
        } else if self.tls_name.is_some() {
            return Err(io::Error::other(
                "the store has a TLS name but no TLS: start its URL with rediss",
            ));
        }
        Ok(StoreChoice::Redis {
            max_leases,
            address: Box::new(address),
            prefix: self.prefix.clone(),
            fails_open: self.on_error == OnStoreError::Allow,
        })
    }

    fn tls_settings(&self) -> io::Result<TlsSettings> {
        let identity = match (&self.tls_cert, &self.tls_key) {
            (Some(chain), Some(key)) => Some((
                read_certificates(chain)?,
                PrivateKeyDer::from_pem_slice(&read(key)?).map_err(unusable)?,
            )),
            (None, None) => None,
            _ => {
                return Err(io::Error::other(
                    "the store has only one of a certificate and a key: set both",
                ));
            }
        };
        let parse_name = |name: &String| {
            ServerName::try_from(name.clone()).map_err(|_| {
                io::Error::other(format!(
                    "the store's TLS name {name:?} is invalid: give a host name, without a port"
                ))
            })
        };
        Ok(TlsSettings {
            provider: super::crypto::provider(),
            roots: self.trusted_roots()?,
            identity,
            name: self.tls_name.as_ref().map(parse_name).transpose()?,
        })
    }

    fn trusted_roots(&self) -> io::Result<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.tls_ca {
            Some(path) => read_certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        if roots.is_empty() {
            return Err(unusable("none is trusted: pass a PEM file as --store-ca"));
        }
        Ok(roots)
    }
}

/// Omits the URL, which may contain a password.
impl fmt::Debug for RedisOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisOptions")
            .field("prefix", &self.prefix)
            .field("on_error", &self.on_error)
            .finish_non_exhaustive()
    }
}

fn unusable(cause: impl fmt::Display) -> io::Error {
    io::Error::other(format!("cannot use the store's certificates: {cause}"))
}

fn read_certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let certificates: Result<_, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    certificates.map_err(unusable)
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    fs::read(path).map_err(|error| {
        io::Error::other(format!(
            "cannot read {path:?} for the store's TLS ({error}): check the path"
        ))
    })
}
