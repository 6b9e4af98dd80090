//! libpq's `sslmode` values on rustls.

use std::{path::PathBuf, sync::Arc};

use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme, SupportedProtocolVersion,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
    version::{TLS12, TLS13},
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::{
    BoxError,
    store::{
        StoreError,
        url::{StoreUrl, bad},
    },
};

pub(super) struct Settings {
    mode: Option<String>,
    roots: Option<String>,
    cert: Option<String>,
    key: Option<String>,
    versions: Vec<&'static SupportedProtocolVersion>,
    sends_name: bool,
}

/// How a server is reached.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Route {
    Socket,
    Loopback,
    Network,
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Mode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl Mode {
    pub(super) fn for_driver(self) -> SslMode {
        match self {
            Self::Disable => SslMode::Disable,
            Self::Prefer => SslMode::Prefer,
            _ => SslMode::Require,
        }
    }
}

/// Advice for a failure to connect, if the failure has to do with TLS.
pub(super) fn remedy(problem: &str) -> Option<&'static str> {
    let has = |words: &[&str]| words.iter().any(|word| problem.contains(word));
    Some(if has(&["does not support TLS"]) {
        "turn on ssl at the server, or on a private network add sslmode=disable"
    } else if has(&[
        "UnsupportedCertVersion",
        "Unsupported",
        "HandshakeFailure",
        "peer is incompatible",
    ]) {
        "no sslmode with TLS can use this certificate: give the server an X.509 v3 one with an RSA, P-256 or P-384 key, \
         or on a private network add sslmode=disable"
    } else if has(&["not valid for name", "NotValidForName"]) {
        "use a host name that its certificate lists as an alternative name, or sslmode=verify-ca with sslrootcert"
    } else if has(&["peer certificate"]) {
        "name its authority with sslrootcert=FILE, or use sslmode=require, which encrypts and checks nothing"
    } else if has(&["TLS", "no encryption"]) {
        "see that sslmode fits the server"
    } else {
        return None;
    })
}

fn unusable<E: Into<BoxError>>(path: &str) -> impl Fn(E) -> StoreError {
    move |cause| StoreError::caused_by(format!("cannot use {path:?} for TLS"), cause)
}

fn certificates(path: &str) -> Result<Vec<CertificateDer<'static>>, StoreError> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(unusable(path))
}

impl Settings {
    /// Takes the TLS parameters out of the URL. `default_roots` is `~/.postgresql/root.crt`, if that exists.
    pub(super) fn take(
        url: &mut StoreUrl,
        default_roots: Option<PathBuf>,
    ) -> Result<Self, StoreError> {
        let [mode, roots, cert, key] =
            ["sslmode", "sslrootcert", "sslcert", "sslkey"].map(|name| url.take(name));
        let [least, most] =
            ["ssl_min_protocol_version", "ssl_max_protocol_version"].map(|name| url.take(name));
        let [least, most] = [least, most].map(|name| {
            name.filter(|name| !name.is_empty())
                .map(|name| name.to_ascii_lowercase())
        });
        if least
            .iter()
            .chain(&most)
            .any(|name| !matches!(&name[..], "tlsv1" | "tlsv1.1" | "tlsv1.2" | "tlsv1.3"))
        {
            return bad("a version of TLS is like TLSv1.3");
        }
        let is_allowed = |name: &str| {
            least.as_deref().is_none_or(|least| least <= name)
                && most.as_deref().is_none_or(|most| name <= most)
        };
        let versions = [("tlsv1.3", &TLS13), ("tlsv1.2", &TLS12)]
            .into_iter()
            .filter(|(name, _)| is_allowed(name));
        // The default file is used only with these modes, so that its presence cannot change what other URLs mean.
        let default_roots = default_roots.filter(|_| {
            matches!(
                mode.as_deref(),
                Some("require" | "verify-ca" | "verify-full")
            )
        });
        Ok(Self {
            mode,
            roots: roots.or(default_roots.and_then(|path| path.to_str().map(Into::into))),
            cert,
            key,
            versions: versions.map(|(_, version)| version).collect(),
            sends_name: url.take_flag("sslsni")?.unwrap_or(true),
        })
    }

    fn own_roots(&self) -> Option<&str> {
        self.roots.as_deref().filter(|&path| path != "system")
    }

    /// Whether a certificate is checked against a file of authorities. Only then does libpq read its list of revoked ones.
    pub(super) fn has_own_authority(&self, mode: Mode) -> bool {
        mode >= Mode::VerifyCa && self.own_roots().is_some()
    }

    pub(super) fn mode(&self, route: Route) -> Result<Mode, StoreError> {
        let mode = match self.mode.as_deref() {
            // libpq's default, `prefer`, would let anyone on the way read the sessions.
            None if route == Route::Network || self.roots.is_some() => Mode::VerifyFull,
            None | Some("allow" | "prefer") => Mode::Prefer,
            Some("disable") => Mode::Disable,
            Some("require") if self.roots.is_none() => Mode::Require,
            Some("require" | "verify-ca") if self.own_roots().is_some() => Mode::VerifyCa,
            // With the system's authorities the name must be checked too, since anyone can get a certificate from them.
            Some("require" | "verify-ca" | "verify-full") => Mode::VerifyFull,
            Some(other) => {
                return bad(format_args!(
                    "sslmode {other:?} is not disable, allow, prefer, require, verify-ca or verify-full"
                ));
            }
        };
        // As in libpq: a socket has no TLS, and needs none.
        Ok(if route == Route::Socket {
            Mode::Disable
        } else {
            mode
        })
    }

    pub(super) fn connector(&self, mode: Mode) -> Result<MakeRustlsConnect, StoreError> {
        let provider = crate::store::tls_provider();
        let mut verifier = Verifier {
            roots: RootCertStore::empty(),
            pinned: Vec::new(),
            mode,
            algorithms: provider.signature_verification_algorithms,
        };
        if mode >= Mode::VerifyCa {
            verifier.pinned = self
                .own_roots()
                .map(certificates)
                .transpose()?
                .unwrap_or_default();
            verifier
                .roots
                .add_parsable_certificates(match self.own_roots() {
                    Some(_) => verifier.pinned.clone(),
                    None => rustls_native_certs::load_native_certs().certs,
                });
            if verifier.roots.is_empty() {
                return Err(StoreError::new(
                    "no root certificate was found; name a PEM file with sslrootcert, or use sslmode=require",
                ));
            }
        }
        let builder =
            ClientConfig::builder_with_provider(provider).with_protocol_versions(&self.versions);
        let builder = builder
            .map_err(|cause| StoreError::caused_by("cannot set up TLS 1.2 or 1.3", cause))?;
        let builder = builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match (&self.cert, &self.key) {
            (Some(cert), Some(key)) => {
                let key = PrivateKeyDer::from_pem_file(key).map_err(unusable(key))?;
                builder
                    .with_client_auth_cert(certificates(cert)?, key)
                    .map_err(unusable(cert))?
            }
            (None, None) => builder.with_no_client_auth(),
            _ => {
                return Err(StoreError::new(
                    "bad store URL: sslcert and sslkey go together",
                ));
            }
        };
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        config.enable_sni = self.sends_name;
        Ok(MakeRustlsConnect::new(config))
    }
}

/// rustls's own checks, less those that the chosen mode waives.
#[derive(Debug)]
struct Verifier {
    roots: RootCertStore,
    /// The certificates in the `sslrootcert` file.
    pinned: Vec<CertificateDer<'static>>,
    mode: Mode,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        cert: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.mode >= Mode::VerifyCa {
            let parsed = ParsedCertificate::try_from(cert)?;
            let signed = verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.roots,
                intermediates,
                now,
                self.algorithms.all,
            );
            // PostgreSQL's manual has users make a certificate that is its own authority, which rustls
            // refuses. Accept it if it is in `sslrootcert`. Its dates are checked before this error is raised.
            let is_own_root = |error: &rustls::Error| {
                self.pinned.contains(cert) && format!("{error:?}").contains("CaUsedAsEndEntity")
            };
            signed.or_else(|error| {
                if is_own_root(&error) {
                    Ok(())
                } else {
                    Err(error)
                }
            })?;
            if self.mode == Mode::VerifyFull {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, cert, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, cert, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
