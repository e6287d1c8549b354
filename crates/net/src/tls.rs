//! TLS configuration for outgoing connections.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};

/// Why a TLS configuration could not be built.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot read {}: {cause}", file.display())]
    UnreadableCaFile { file: PathBuf, cause: pem::Error },
    #[error("{} holds no certificate; name a file of authorities in PEM", .0.display())]
    EmptyCaFile(PathBuf),
    #[error("the system holds no certificate; name a file of authorities in PEM")]
    NoSystemCertificates,
    #[error(transparent)]
    Rustls(#[from] rustls::Error),
}

/// A client configuration that trusts the certificate authorities in `ca_file`, or the system's if
/// no file is given.
pub fn tls_config(ca_file: Option<&Path>) -> Result<Arc<ClientConfig>, TlsError> {
    let certificates = match ca_file {
        Some(file) => CertificateDer::pem_file_iter(file)
            .and_then(Iterator::collect)
            .map_err(|cause| TlsError::UnreadableCaFile {
                file: file.to_owned(),
                cause,
            })?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    if roots.is_empty() {
        return Err(match ca_file {
            Some(file) => TlsError::EmptyCaFile(file.to_owned()),
            None => TlsError::NoSystemCertificates,
        });
    }
    let config = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(Arc::new(config))
}

/// The cryptography library that TLS connections use.
#[expect(
    deprecated,
    reason = "it lacks post-quantum key exchange, but needs only a C compiler to build"
)]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}
